// Long sums that neither drift nor depend on the number of threads.
#pragma once

#include "simd.h"

namespace jaxsketch {

// Kahan's compensated sum, of scalars or of vectors. An infinite term makes it NaN.
template <class V>
struct Compensated {
  V sum{}, lost{};
  void add(V term) {
    const V owed = term + lost, next = sum + owed;
    lost = owed - (next - sum);
    sum = next;
  }
};

// A result that is the sum of several parts, each of which can be filled by a thread of its own.
template <class T>
class Parts {
 public:
  // About one part for every `least` of the `work`. All start at zero.
  Parts(const Workers& workers, Matrix<T> total, Index work, Index least)
      : count(std::clamp<Index>(work / least, 1, kMost)),
        total_(total),
        others_((count - 1) * total.size()) {
    const Index threads = workers.useful(double(total.size()));
    workers.each(threads, double(total.size()), [&](Index i) {
      const Range own(total.size(), threads, i);
      std::fill(total.data + own.begin, total.data + own.end, T(0));
    });
  }

  Matrix<T> operator[](Index part) {
    return {part ? &others_[(part - 1) * total_.size()] : total_.data, total_.rows, total_.cols};
  }

  void add_up() {
    for (Index i = 1; i < count; ++i)
      add_multiple(total_.data, T(1), (*this)[i].data, total_.size());
  }

  const Index count;

 private:
  static constexpr Index kMost = 64;
  Matrix<T> total_;
  std::vector<T> others_;
};

}  // namespace jaxsketch
