// Aᵀ R for R = B − A X, A X or B. Each row of A is read from memory once.
#pragma once

#include "sums.h"

namespace jaxsketch {

// One thread's share. Rows of A are cut into vectors, and a ragged last one backs up to end with
// the row. X has zeros in the lanes where that overlaps, and the sums in them are dropped.
template <class T, int lanes>
class Pass {
  using V = Vec<T, lanes>;
  static constexpr int kRows = 4;    // Taken at once.
  static constexpr Index kRun = 64;  // Added up plainly, before the sum is compensated.

 public:
  Pass(Matrix<const T> A, Matrix<const T> X, Matrix<const T> B)
      : A_(A),
        B_(B),
        k_(X.data ? X.cols : B.cols),
        width_(ceil_div(A.cols, lanes)),
        x_(X.data ? k_ * width_ : 0),
        run_(k_ * width_),
        total_(k_ * width_),
        run_squares_(k_),
        squares_(k_) {
    for (Index j = 0; j < X.rows; ++j) {
      for (Index c = 0; c < k_; ++c) x_[c * width_ + j / lanes][lane(j)] = X[j][c];
    }
  }

  // Sets `sums` to Aᵀ R over these rows, followed by a row of the squared norms of R.
  void over(Range rows, Matrix<T> sums) {
    for (Index i = rows.begin; i < rows.end;) {
      const Index end = std::min(i + kRun, rows.end);
      for (; i + kRows <= end; i += kRows) take<kRows>(i);
      for (; i < end; ++i) take<1>(i);
      for (Index v = 0; v < k_ * width_; ++v) total_[v].add(std::exchange(run_[v], V{}));
      for (Index c = 0; c < k_; ++c) squares_[c].add(std::exchange(run_squares_[c], T(0)));
    }
    for (Index c = 0; c < k_; ++c) {
      for (Index j = 0; j < A_.cols; ++j) sums[j][c] = total_[c * width_ + j / lanes].sum[lane(j)];
      sums[A_.cols][c] = squares_[c].sum;
    }
  }

 private:
  Index start(Index v) const { return std::min(v * lanes, A_.cols - lanes); }
  Index lane(Index j) const { return j - start(j / lanes); }

  template <int rows>
  void take(Index i) {
    Index c = 0;
    for (; c + 2 <= k_; c += 2) take<rows, 2>(i, c);
    if (c < k_) take<rows, 1>(i, c);
  }

  template <int rows, int cols>
  void take(Index i, Index first) {
    const Index d = A_.cols, width = width_, last = d - lanes;
    const T* const a = A_[i];
    V dots[cols][rows] = {};
    for (Index v = 0; v < width && !x_.empty(); ++v) {
      const T* const at = a + std::min(v * lanes, last);
      unrolled<cols>([&](int c) {
        const V x = x_[(first + c) * width + v];
        unrolled<rows>([&](int r) { dots[c][r] += load<V>(at + r * d) * x; });
      });
    }
    T R[cols][rows];
    unrolled<cols>([&](int c) {
      T squares = 0;
      unrolled<rows>([&](int r) {
        const T image = lane_sum<T, lanes>(dots[c][r]);
        R[c][r] = B_.data ? B_[i + r][first + c] - image : image;
        squares += R[c][r] * R[c][r];
      });
      run_squares_[first + c] += squares;
    });
    // This loop reads from cache, so memory would lie idle unless we asked for the next rows.
    const T* const next = first == 0 && i + 3 * rows <= A_.rows ? a + rows * d : a;
    V* const run = &run_[first * width];
    for (Index v = 0; v < width; ++v) {
      prefetch(next + v * lanes * rows, lanes * rows);
      V entries[rows];
      unrolled<rows>([&](int r) { entries[r] = load<V>(a + r * d + std::min(v * lanes, last)); });
      unrolled<cols>([&](int c) {
        V sum = entries[0] * R[c][0];
        unrolled<rows - 1>([&](int r) { sum += entries[r + 1] * R[c][r + 1]; });
        run[c * width + v] += sum;
      });
    }
  }

  const Matrix<const T> A_, B_;
  const Index k_, width_;
  std::vector<V> x_, run_;
  std::vector<Compensated<V>> total_;
  std::vector<T> run_squares_;
  std::vector<Compensated<T>> squares_;
};

template <class T>
void one_pass(const Call& call, Matrix<const T> X, Matrix<const T> B) {
  const auto A = call.in<T>(0);
  const auto G = call.out<T>(0);
  std::vector<T> sums(G.size() + G.cols);
  const Index least = std::max<Index>(256 * G.cols, ceil_div(1 << 17, A.cols));
  Parts<T> parts(call.workers, {sums.data(), G.rows + 1, G.cols}, A.rows, least);
  const double time = double(A.rows * G.cols) * (3 + 0.02 * double(A.cols * sizeof(T)));
  call.workers.each(parts.count, time, [&](Index part) {
    const Range rows(A.rows, parts.count, part, 4);
    if (A.cols >= kLanes<T>) return Pass<T, kLanes<T>>(A, X, B).over(rows, parts[part]);
    if (A.cols >= 4) return Pass<T, std::min(4, kLanes<T>)>(A, X, B).over(rows, parts[part]);
    Pass<T, 1>(A, X, B).over(rows, parts[part]);
  });
  parts.add_up();
  std::copy_n(sums.data(), G.size(), G.data);
  if (call.outputs.size() > 1) std::copy_n(&sums[G.size()], G.cols, call.out<T>(1).data);
}

template <class T>
void gradient(const Call& call) {
  one_pass<T>(call, call.in<T>(2), call.in<T>(1));
}

template <class T>
void gram_times(const Call& call) {
  one_pass<T>(call, call.in<T>(1), {});
}

template <class T>
void careful_adjoint_times(const Call& call) {
  one_pass<T>(call, {}, call.in<T>(1));
}

}  // namespace jaxsketch
