// Signs, a Walsh–Hadamard transform and a few of its rows, on slabs of columns that fit in cache.
#pragma once

#include "sums.h"
#include "threefry.h"

namespace jaxsketch {

// The butterflies between `radix` runs of `length` vectors.
template <int radix, class V>
void butterflies(V* x, Index length) {
  for (Index i = 0; i < length; ++i) {
    V y[radix];
    unrolled<radix>([&](int r) { y[r] = x[r * length + i]; });
    unrolled<3>([&](int level) {
      unrolled<radix>([&](int r) {
        const int other = r | 1 << level;
        if (other == r || other >= radix) return;
        const V sum = y[r] + y[other];
        y[other] = y[r] - y[other];
        y[r] = sum;
      });
    });
    unrolled<radix>([&](int r) { x[r * length + i] = y[r]; });
  }
}

// Transforms rows [first, first + rows), depth first, calling fill(row) as each is first needed.
template <int width, class V, class F>
void transform(V* x, Index first, Index rows, F& fill) {
  if (rows == 1) return fill(first);
  const Index radix = std::min<Index>(rows, 8), each = rows / radix;
  for (Index r = 0; r < radix; ++r) {
    each == 1 ? fill(first + r) : transform<width>(x, first + r * each, each, fill);
  }
  const auto combine = radix == 8   ? butterflies<8, V>
                       : radix == 4 ? butterflies<4, V>
                                    : butterflies<2, V>;
  combine(x + first * width, each * width);
}

template <class T>
void sampled_hadamard(const Call& call) {
  using V = Vec<T>;
  constexpr int kSlab = 2 * kLine<T>, kWidth = kSlab / kLanes<T>, kAhead = 16;
  const auto A = call.in<T>(0), values = call.in<T>(3);
  const auto picks = call.in<Word>(2);
  const Word* const seed = call.in<Word>(1).data;
  const Index start = call.in<std::int32_t>(4).data[0], size = Index(call.options[0]);
  const Index shift = start & (size - 1), blocks = ceil_div(shift + A.rows, size);
  const auto Y = call.out<T>(0);
  const Index slabs = ceil_div(A.cols, kSlab);
  Parts<T> parts(call.workers, Y, std::min(blocks, 32 / slabs), 2);

  call.workers.each(parts.count * slabs, double(A.size()), [&](Index task) {
    const Index part = task / slabs, column = task % slabs * kSlab;
    const Index count = std::min<Index>(kSlab, A.cols - column);
    std::vector<V> mixed(size * kWidth), sums(Y.rows * kWidth);
    std::vector<Word> words(ceil_div(size, kDrawn) * kDrawn);
    const Range own(blocks, parts.count, part);
    for (Index block = own.begin; block < own.end; ++block) {
      const Index offset = block * size - shift;
      const Word first = Word(start + offset);
      for (std::size_t i = 0; i < words.size(); ++i) words[i] = first + Word(i);
      for (std::size_t i = 0; i < words.size(); i += kDrawn) draw_words(seed, 0, &words[i]);
      auto fill = [&](Index r) {
        const Index i = offset + r;
        const bool inside = i >= 0 && i < A.rows;
        const T sign = T(1 - 2 * int(words[r] & 1));
        V* const to = &mixed[r * kWidth];
        if (inside && i + kAhead < A.rows) prefetch(A[i + kAhead] + column, count);
        if (inside && count == kSlab) {
          unrolled<kWidth>([&](int v) { to[v] = sign * load<V>(A[i] + column + v * kLanes<T>); });
        } else {
          std::fill_n(to, kWidth, V{});
          if (inside) add_multiple(reinterpret_cast<T*>(to), sign, A[i] + column, count);
        }
      };
      transform<kWidth>(mixed.data(), 0, size, fill);
      for (Index tap = 0; tap < picks.rows; ++tap) {
        for (Index i = 0; i < Y.rows; ++i) {
          const Word pick = picks[tap][i];
          const T value = values[tap][i] * T(1 - 2 * __builtin_parity(pick & first));
          const V* const from = &mixed[(pick & (size - 1)) * kWidth];
          unrolled<kWidth>([&](int v) { sums[i * kWidth + v] += value * from[v]; });
        }
      }
    }
    for (Index i = 0; i < Y.rows; ++i) {
      std::memcpy(parts[part][i] + column, &sums[i * kWidth], count * sizeof(T));
    }
  });
  parts.add_up();
}

}  // namespace jaxsketch
