// Vectors as wide as the instruction set that we are compiled for.
#pragma once

#include <cstring>
#include <type_traits>

#include "call.h"

namespace jaxsketch {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kRegisters = 32;
#else
constexpr int kVectorBytes = 16, kRegisters = 16;
#endif

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

template <class T>
constexpr int kLine = 64 / sizeof(T);  // Entries in a cache line.

template <class T, int lanes>
struct Simd {
  typedef T type __attribute__((vector_size(lanes * sizeof(T))));
};

template <class T, int lanes = kLanes<T>>
using Vec = typename Simd<T, lanes>::type;

// The unsigned integer as wide as T.
template <class T>
using Bits = std::conditional_t<sizeof(T) == 8, std::uint64_t, std::uint32_t>;

template <class V>
inline V load(const void* from) {
  V value;
  std::memcpy(&value, from, sizeof value);
  return value;
}

template <class V>
inline void store(void* to, V value) {
  std::memcpy(to, &value, sizeof value);
}

template <class To, class From>
inline To bit_cast(From value) {
  static_assert(sizeof(To) == sizeof(From));
  return load<To>(&value);
}

template <class T, int lanes>
inline T lane_sum(Vec<T, lanes> value) {
  if constexpr (lanes <= 2) {
    return lanes == 1 ? value[0] : value[0] + value[lanes - 1];
  } else {
    using Half = Vec<T, lanes / 2>;
    const char* bytes = reinterpret_cast<const char*>(&value);
    return lane_sum<T, lanes / 2>(load<Half>(bytes) + load<Half>(bytes + sizeof(Half)));
  }
}

// Calls body(0), ..., body(count - 1) with no loop, so that small arrays can live in registers.
template <int count, class F>
__attribute__((always_inline)) inline void unrolled(F&& body) {
#pragma GCC unroll 32
  for (int i = 0; i < count; ++i) body(i);
}

// to += factor * from.
template <class T>
inline void add_multiple(T* to, T factor, const T* from, Index count) {
  Index i = 0;
  for (; i + kLanes<T> <= count; i += kLanes<T>) {
    store(to + i, load<Vec<T>>(to + i) + factor * load<Vec<T>>(from + i));
  }
  for (; i < count; ++i) to[i] += factor * from[i];
}

// Asks for memory that the processor's own prefetcher would not foresee.
template <class T>
inline void prefetch(const T* from, Index count) {
  for (Index i = 0; i < count; i += kLine<T>) __builtin_prefetch(from + i);
}

}  // namespace jaxsketch
