// The symmetric product Aᵀ A, or A Aᵀ, for half the work of a general one.
#pragma once

#include "sums.h"

namespace jaxsketch {

// The upper triangle of one block of Tᵀ T, where T is A or, if `flipped`, its transpose.
//
// A few rows of T at a time are packed into narrow panels of columns. Two panels fit in the first
// cache, and a strip of their product fits in the registers.
template <class T>
class GramBlock {
  using V = Vec<T>;
  static constexpr int kVectors = 3;
  static constexpr Index kDepth = 128;  // Rows in a panel.
  static constexpr Index kRun = 64;     // Panels whose products are added up one after another.

 public:
  static constexpr int kWidth = kVectors * kLanes<T>;

  GramBlock(Matrix<const T> A, bool flipped, Range left, Range right)
      : A_(A), flipped_(flipped), left_(left), right_(right) {}

  void add_to(Matrix<T> G, Range rows) const {
    const Index depth = std::min(kDepth, rows.size()), panel = depth * kVectors;
    const bool diagonal = left_.begin == right_.begin;
    std::vector<V> right(panels(right_) * panel), left(diagonal ? 0 : panels(left_) * panel);
    std::vector<V> sums(panels(left_) * panels(right_) * kWidth * kVectors);
    for (Index row = rows.begin, count = 1; row < rows.end; row += depth, ++count) {
      const Index taken = std::min(depth, rows.end - row);
      pack(right_, row, taken, reinterpret_cast<T*>(right.data()), depth);
      if (!diagonal) pack(left_, row, taken, reinterpret_cast<T*>(left.data()), depth);
      const V* const lefts = diagonal ? right.data() : left.data();
      each_pair([&](Index p, Index q, Index pair) {
        multiply(reinterpret_cast<const T*>(lefts + p * panel), &right[q * panel], taken,
                 left_.begin + p * kWidth, right_.begin + q * kWidth, &sums[pair]);
      });
      if (count % kRun == 0 || row + taken == rows.end) flush(sums, G);
    }
  }

 private:
  static constexpr int kStrip =
      (kWidth % 4 ? 3 : 4) * (kRegisters == 32 && kWidth % 8 == 0 ? 2 : 1);

  static Index panels(Range columns) { return ceil_div(columns.size(), kWidth); }

  template <class F>
  void each_pair(F&& visit) const {
    for (Index q = 0, pair = 0; q < panels(right_); ++q) {
      const Index count = left_.begin == right_.begin ? q + 1 : panels(left_);
      for (Index p = 0; p < count; ++p, pair += kWidth * kVectors) visit(p, q, pair);
    }
  }

  void pack(Range columns, Index row, Index rows, T* to, Index depth) const {
    const Index count = columns.size();
    if (flipped_) {
      for (Index j = 0; j < count; ++j) {
        const T* const from = A_[columns.begin + j] + row;
        if (j + 2 < count) prefetch(from + 2 * A_.cols, rows);
        T* const column = to + j / kWidth * depth * kWidth + j % kWidth;
        for (Index r = 0; r < rows; ++r) column[r * kWidth] = from[r];
      }
      return;
    }
    for (Index r = 0; r < rows; ++r) {
      const T* const from = A_[row + r] + columns.begin;
      if (r + 2 < rows) prefetch(from + 2 * A_.cols, count);
      Index j = 0;
      for (; j + kWidth <= count; j += kWidth) {
        unrolled<kVectors>([&](int v) {
          store(to + j * depth + r * kWidth + v * kLanes<T>, load<V>(from + j + v * kLanes<T>));
        });
      }
      if (j < count) std::copy(from + j, from + count, to + j * depth + r * kWidth);
    }
  }

  // The panels start at columns i and j. What lies below the diagonal or past the end is skipped.
  void multiply(const T* left, const V* right, Index rows, Index i, Index j, V* sums) const {
    const Index end = std::min<Index>(kVectors, ceil_div(right_.end - j, kLanes<T>));
    for (Index s = 0; s < kWidth && i + s < left_.end; s += kStrip) {
      const Index first = i == j ? s / kLanes<T> : 0;
      const auto product = end - first == 3 ? strip<3> : end - first == 2 ? strip<2> : strip<1>;
      product(left + s, right + first, rows, sums + s * kVectors + first);
    }
  }

  template <int vectors>
  static void strip(const T* left, const V* right, Index rows, V* sums) {
    V products[kStrip][vectors] = {};
#pragma GCC unroll 4
    for (Index r = 0; r < rows; ++r, left += kWidth, right += kVectors) {
      unrolled<kStrip>(
          [&](int s) { unrolled<vectors>([&](int v) { products[s][v] += left[s] * right[v]; }); });
    }
    unrolled<kStrip>([&](int s) {
      unrolled<vectors>([&](int v) { sums[s * kVectors + v] += products[s][v]; });
    });
  }

  void flush(std::vector<V>& sums, Matrix<T> G) const {
    each_pair([&](Index p, Index q, Index pair) {
      const Index i = left_.begin + p * kWidth, j = right_.begin + q * kWidth;
      for (Index s = 0; s < kWidth && i + s < left_.end; ++s) {
        const T* const row = reinterpret_cast<const T*>(&sums[pair + s * kVectors]);
        add_multiple(G[i + s] + j, T(1), row, std::min<Index>(kWidth, right_.end - j));
      }
      std::fill_n(&sums[pair], kWidth * kVectors, V{});
    });
  }

  const Matrix<const T> A_;
  const bool flipped_;
  const Range left_, right_;
};

// Calls visit(G[i][j], G[j][i]) for i ≤ j, in blocks that stay in cache.
template <class T, class F>
void each_mirrored(Matrix<T> G, F&& visit) {
  constexpr Index kBlock = 8;
  for (Index top = 0; top < G.rows; top += kBlock) {
    for (Index j = top; j < G.rows; ++j) {
      for (Index i = top; i < std::min(top + kBlock, j + 1); ++i) visit(G[i][j], G[j][i]);
    }
  }
}

template <class T>
void gram(const Call& call) {
  const auto A = call.in<T>(0);
  const auto G = call.out<T>(0);
  const bool flipped = call.options[0] != 0;
  const Index n = flipped ? A.cols : A.rows, d = G.rows;
  Parts<T> parts(call.workers, G, n, std::max<Index>(16 * d, (1 << 22) / (d * d)));
  // Wide blocks pack less often; narrower ones keep more threads busy.
  const double time = double(n) * double(d * (d + 32)) * 0.003 * sizeof(T);
  const Index threads = call.workers.useful(time), wanted = threads == 1 ? 1 : 3 * threads;
  Index cuts = ceil_div(d * sizeof(T), 4096);
  while (parts.count * cuts * (cuts + 1) / 2 < wanted && d / (cuts + 1) >= 96) ++cuts;
  call.workers.each(parts.count * cuts * cuts, time, [&](Index task) {
    const Index part = task % parts.count, block = task / parts.count;
    // The blocks on the diagonal are the smallest, so they go last.
    const Index p = block % cuts, q = p + cuts - 1 - block / cuts, unit = GramBlock<T>::kWidth;
    if (q >= cuts) return;
    GramBlock<T>(A, flipped, Range(d, cuts, p, unit), Range(d, cuts, q, unit))
        .add_to(parts[part], Range(n, parts.count, part));
  });
  parts.add_up();
  each_mirrored(G, [](T& upper, T& lower) { lower = upper; });
}

}  // namespace jaxsketch
