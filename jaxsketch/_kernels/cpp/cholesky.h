// The inverse of a small Cholesky factor. At this size LAPACK's threads cost more than they save.
#pragma once

#include <cmath>
#include <limits>

#include "simd.h"

namespace jaxsketch {

// A square upper triangle, with its rows padded to whole vectors. All else is zero.
template <class T>
class Triangle {
  using V = Vec<T>;

 public:
  explicit Triangle(Index d) : width_(ceil_div(d, kLanes<T>)), vectors_(d * width_) {}

  T* operator[](Index row) { return reinterpret_cast<T*>(&vectors_[row * width_]); }

  // From column i on, takes factors[k] times each of the `others` rows k from row i.
  void subtract(Index i, const T* factors, Range others) {
    Index v = i / kLanes<T>;
    for (; v + 8 <= width_; v += 8) subtract<8>(i, v, factors, others);
    for (; v + 3 <= width_; v += 3) subtract<3>(i, v, factors, others);
    for (; v < width_; ++v) subtract<1>(i, v, factors, others);
    std::fill((*this)[i] + i / kLanes<T> * kLanes<T>, (*this)[i] + i, T(0));
  }

 private:
  template <int count>
  void subtract(Index i, Index first, const T* factors, Range others) {
    V sums[count] = {};
    const V* const columns = &vectors_[first];
    for (Index k = others.begin; k < std::min(others.end, (first + count) * kLanes<T>); ++k) {
      unrolled<count>([&](int v) { sums[v] += factors[k] * columns[k * width_ + v]; });
    }
    unrolled<count>([&](int v) { vectors_[i * width_ + first + v] -= sums[v]; });
  }

  const Index width_;
  std::vector<V> vectors_;
};

template <class T>
void inverse_factor(const Call& call) {
  const auto G = call.in<T>(0);
  const auto W = call.out<T>(0);
  const Index d = G.rows;
  Triangle<T> U(d);
  std::vector<T> factors(d);
  const auto divide = [&](Index i, T by) {
    std::for_each(U[i] + i, U[i] + d, [=](T& x) { x /= by; });
  };
  for (Index i = 0; i < d; ++i) {  // G + shift·I = Uᵀ U.
    std::copy(G[i] + i, G[i] + d, U[i] + i);
    U[i][i] += call.in<T>(1).data[0];
    for (Index k = 0; k < i; ++k) factors[k] = U[k][i];
    U.subtract(i, factors.data(), Range(0, i));
    if (!(U[i][i] > 0)) {
      std::fill_n(W.data, W.size(), std::numeric_limits<T>::quiet_NaN());
      return;
    }
    divide(i, std::sqrt(U[i][i]));
  }
  for (Index i = d; i-- > 0;) {  // U W = I, with W taking the place of U from the bottom up.
    std::copy(U[i] + i, U[i] + d, &factors[i]);
    std::fill(U[i] + i, U[i] + d, T(0));
    U[i][i] = 1;
    U.subtract(i, factors.data(), Range(i + 1, d));
    divide(i, factors[i]);
    std::copy_n(U[i], d, W[i]);
  }
}

}  // namespace jaxsketch
