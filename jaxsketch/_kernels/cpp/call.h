// What a kernel is given. Nothing here knows of XLA.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <string_view>
#include <utility>
#include <vector>

namespace jaxsketch {

using Index = std::int64_t;

inline Index ceil_div(Index top, Index bottom) { return (top + bottom - 1) / bottom; }

struct Range {
  Index begin, end;
  Range(Index first, Index past) : begin(first), end(past) {}
  // Part `i` of [0, length) cut into `parts`, with each cut at a multiple of `unit`.
  Range(Index length, Index parts, Index i, Index unit = 1)
      : begin(std::min(length, ceil_div(length, unit) * i / parts * unit)),
        end(std::min(length, ceil_div(length, unit) * (i + 1) / parts * unit)) {}
  Index size() const { return end - begin; }
};

// A row-major matrix. A vector is one column, and a scalar one entry.
template <class T>
struct Matrix {
  T* data = nullptr;
  Index rows = 0, cols = 0;
  T* operator[](Index row) const { return data + row * cols; }
  Index size() const { return rows * cols; }
};

// Threads that we may borrow.
class Workers {
 public:
  using Schedule = std::function<void(std::function<void()>)>;
  Workers(Index count, Schedule schedule) : count_(count), schedule_(std::move(schedule)) {}

  // How many threads are worth waking for a job that would take one of them this long.
  Index useful(double nanoseconds) const;

  // Runs task(0), ..., task(tasks - 1). The caller works through them too, and waits only for
  // those that another thread is already running. So a busy pool cannot make it deadlock.
  void each(Index tasks, double nanoseconds, const std::function<void(Index)>& task) const;

 private:
  Index count_;
  Schedule schedule_;
};

struct Call {
  const Workers& workers;
  const double* options;  // The twin's keyword arguments, in order.
  std::vector<Matrix<void>> inputs, outputs;

  template <class T>
  Matrix<const T> in(std::size_t i) const {
    if (i >= inputs.size()) return {};
    return {static_cast<const T*>(inputs[i].data), inputs[i].rows, inputs[i].cols};
  }
  template <class T>
  Matrix<T> out(std::size_t i) const {
    return {static_cast<T*>(outputs[i].data), outputs[i].rows, outputs[i].cols};
  }
};

// The order of a kernel's additions depends on the shapes alone, never on the threads.
using Kernel = void (*)(const Call&);

// Null if there is none of that name.
Kernel find_kernel(std::string_view name, bool is_double);

}  // namespace jaxsketch
