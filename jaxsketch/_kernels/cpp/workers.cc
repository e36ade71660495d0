#include <atomic>
#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>

#include "call.h"

namespace jaxsketch {
namespace {

constexpr double kWorthWaking = 1e5;  // Nanoseconds of work for each thread.

// It outlives the call, since a helper may start after all is done. `task` does not.
struct Job {
  Index tasks = 0;
  const std::function<void(Index)>* task = nullptr;
  std::atomic<Index> next{0};
  Index finished = 0;
  std::exception_ptr failure;
  std::mutex mutex;
  std::condition_variable done;

  void work() {
    Index count = 0;
    std::exception_ptr thrown;
    for (Index i = next++; i < tasks; i = next++, ++count) {
      try {
        (*task)(i);
      } catch (...) {
        thrown = std::current_exception();
      }
    }
    const std::lock_guard<std::mutex> lock(mutex);
    if (thrown) failure = thrown;
    if ((finished += count) == tasks) done.notify_all();
  }
};

}  // namespace

Index Workers::useful(double nanoseconds) const {
  return std::max<Index>(1, Index(std::min(double(count_), nanoseconds / kWorthWaking)));
}

void Workers::each(Index tasks, double nanoseconds, const std::function<void(Index)>& task) const {
  const Index threads = std::min(tasks, useful(nanoseconds));
  if (threads <= 1) {
    for (Index i = 0; i < tasks; ++i) task(i);
    return;
  }
  const auto job = std::make_shared<Job>();
  job->tasks = tasks;
  job->task = &task;
  try {
    for (Index i = 1; i < threads; ++i) schedule_([job] { job->work(); });
  } catch (const std::bad_alloc&) {  // Fewer helpers will do.
  }
  job->work();
  std::unique_lock<std::mutex> lock(job->mutex);
  job->done.wait(lock, [&] { return job->finished == tasks; });
  if (job->failure) std::rethrow_exception(job->failure);
}

}  // namespace jaxsketch
