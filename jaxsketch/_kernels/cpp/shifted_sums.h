// The sums of rotated tiles behind shifted_sign. Stages share out the rows of the result.
#pragma once

#include <cmath>

#include "sums.h"

namespace jaxsketch {

// Where the rows of a block go when each tile of `size` is rotated.
struct Rotations {
  Matrix<const std::uint32_t> bits, offsets;  // From the block's first word and first tile on.
  Index start;

  // Calls visit(row, its row in the stage, count) on runs that stay together.
  template <class F>
  void each_run(Index stage, Index size, Index row, Index end, F&& visit) const {
    const Index shift = start % size;
    for (Index tile = (row + shift) / size, j = (row + shift) % size; row < end; ++tile, j = 0) {
      const Index count = std::min(size - j, end - row), to = (j + offsets[stage][tile]) % size;
      const Index before_wrap = std::min(count, size - to);
      visit(row, to, before_wrap);
      visit(row + before_wrap, 0, count - before_wrap);
      row += count;
    }
  }

  // The signs of 32 rows from this one on, lowest bit first.
  std::uint32_t signs(Index stage, Index row) const {
    const std::uint64_t at = row + start % 32;
    const std::uint32_t* const words = bits[stage] + at / 32;
    return std::uint32_t((words[0] | std::uint64_t(words[1]) << 32) >> at % 32);
  }
};

// One column, so that neighbouring rows fill a vector.
template <class T>
void shifted_vector(const Call& call, const Rotations& rotations) {
  using U = Vec<Bits<T>>;
  constexpr Index kChunk = 1 << 14;
  constexpr Bits<T> kSign = Bits<T>(1) << (8 * sizeof(T) - 1);
  const auto x = call.in<T>(0);
  const Index m = call.out<T>(0).rows, stages = rotations.bits.rows;
  const T scale = T(1 / std::sqrt(double(stages)));
  U lanes;
  for (int lane = 0; lane < kLanes<T>; ++lane) lanes[lane] = Bits<T>(1) << lane;
  Parts<T> parts(call.workers, call.out<T>(0), x.rows, std::max<Index>(64 * m, 1 << 18));
  call.workers.each(parts.count, 0.3 * double(x.rows * stages), [&](Index part) {
    const Range rows(x.rows, parts.count, part);
    for (Index first = rows.begin; first < rows.end; first += kChunk) {
      for (Index stage = 0; stage < stages; ++stage) {
        const Range band(m, stages, stage);
        const auto add = [=, sums = parts[part][band.begin]](Index row, Index at, Index count) {
          for (const Index end = row + count; row < end; row += 32, at += 32) {
            const Bits<T> bits = rotations.signs(stage, row);
            if (row + 32 > end) {
              for (Index i = 0; i < end - row; ++i) {
                sums[at + i] += scale * T(1 - 2 * int(bits >> i & 1)) * x.data[row + i];
              }
              return;
            }
            prefetch(x.data + std::min(row + 512, x.rows - 32), 32);
            unrolled<32 / kLanes<T>>([&](int v) {
              const Index i = v * kLanes<T>;
              const U flips = U((lanes << i & bits) != 0) & kSign;
              const auto term = bit_cast<Vec<T>>(load<U>(x.data + row + i) ^ flips);
              store(sums + at + i, load<Vec<T>>(sums + at + i) + scale * term);
            });
          }
        };
        if (band.size() == 0) continue;
        rotations.each_run(stage, band.size(), first, std::min(first + kChunk, rows.end), add);
      }
    }
  });
  parts.add_up();
}

// Adds to the rows `own` of a stage's sums what `count` tiles, from `first` on, have for them.
template <int count, class T>
void gather_tiles(Matrix<const T> A, const Rotations& rotations, Index stage, Index first,
                  Range own, Matrix<T> sums) {
  const Index size = sums.rows, k = A.cols, shift = rotations.start % size;
  const T scale = T(1 / std::sqrt(double(rotations.bits.rows)));
  const std::uint32_t* const offsets = rotations.offsets[stage] + first;
  for (Index r = own.begin; r < own.end; ++r) {
    T* const to = sums[r];
    const T* from[count];
    T signs[count];
    int found = 0;
    unrolled<count>([&](int t) {
      const Index j = r - offsets[t], row = (first + t) * size - shift + (j < 0 ? j + size : j);
      if (row < 0 || row >= A.rows) return;
      from[found] = A[row];
      signs[found++] = scale * T(1 - 2 * int(rotations.signs(stage, row) & 1));
    });
    Index c = 0;
    for (; found == count && c + kLanes<T> <= k; c += kLanes<T>) {
      auto sum = load<Vec<T>>(to + c);
      unrolled<count>([&](int t) { sum += signs[t] * load<Vec<T>>(from[t] + c); });
      store(to + c, sum);
    }
    for (int t = 0; t < found && c < k; ++t) add_multiple(to + c, signs[t], from[t] + c, k - c);
  }
}

template <class T>
void shifted_sums(const Call& call) {
  const Rotations rotations{call.in<std::uint32_t>(1), call.in<std::uint32_t>(2),
                            call.in<std::uint32_t>(3).data[0]};
  const auto A = call.in<T>(0);
  if (A.cols == 1) return shifted_vector<T>(call, rotations);
  const auto Y = call.out<T>(0);
  const Index stages = rotations.bits.rows, tiles = rotations.offsets.cols,
              bytes = A.cols * sizeof(T);
  // If a few tiles and the sums fit in cache, the stages share one reading of those tiles.
  const Index whole = Y.rows * bytes,
              step = whole <= 1 << 23 ? 4 * ceil_div(1 << 18, whole) : tiles;
  const Index block = ceil_div(1 << 16, bytes);
  const double time = double(A.rows * stages) * (3 + 0.02 * double(bytes));
  Parts<T> parts(call.workers, Y, whole <= 1 << 20 ? tiles : 0, 64 * stages);
  const Index shares = ceil_div(call.workers.useful(time), parts.count);
  call.workers.each(parts.count * shares, time, [&](Index task) {
    const Range mine(tiles, parts.count, task / shares);
    for (Index first = mine.begin; first < mine.end; first += step) {
      for (Index stage = 0; stage < stages; ++stage) {
        const Range band(Y.rows, stages, stage), own(band.size(), shares, task % shares);
        const Matrix<T> sums{parts[task / shares][band.begin], band.size(), A.cols};
        const Index end = std::min(first + step, mine.end);
        for (Index r = own.begin; r < own.end; r += block) {
          const Range rows(r, std::min(r + block, own.end));
          Index t = first;
          for (; t + 4 <= end; t += 4) gather_tiles<4>(A, rotations, stage, t, rows, sums);
          for (; t < end; ++t) gather_tiles<1>(A, rotations, stage, t, rows, sums);
        }
      }
    }
  });
  parts.add_up();
}

}  // namespace jaxsketch
