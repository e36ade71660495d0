// The one XLA handler. It finds a kernel by name, and runs it on each member of a batch.
#include <sys/mman.h>

#include <exception>
#include <string>

#include "call.h"
#include "xla/ffi/api/ffi.h"

namespace jaxsketch {
namespace {

namespace ffi = xla::ffi;

// The first `rank` axes are those of the batch. They have length 1 where a buffer is shared.
Matrix<void> member_of(const ffi::AnyBuffer& buffer, ffi::Span<const Index> batch, std::size_t rank,
                       Index member) {
  const auto shape = buffer.dimensions();
  const Index rows = shape.size() > rank ? shape[rank] : 1;
  const Index cols = shape.size() > rank + 1 ? shape[rank + 1] : 1;
  Index offset = 0, stride = rows * cols * Index(ffi::ByteWidth(buffer.element_type()));
  for (std::size_t axis = rank; axis-- > 0; member /= batch[axis]) {
    offset += member % batch[axis] % shape[axis] * stride;
    stride *= shape[axis];
  }
  return {static_cast<char*>(buffer.untyped_data()) + offset, rows, cols};
}

// The first write to each small page of a fresh buffer can take longer than the kernel itself.
void ask_for_huge_pages([[maybe_unused]] const ffi::AnyBuffer& buffer) {
#ifdef MADV_HUGEPAGE
  constexpr std::uintptr_t kPage = 1 << 21;
  const auto begin = reinterpret_cast<std::uintptr_t>(buffer.untyped_data());
  const auto first = (begin + kPage - 1) / kPage * kPage;
  const auto last = (begin + buffer.size_bytes()) / kPage * kPage;
  if (first < last) madvise(reinterpret_cast<void*>(first), last - first, MADV_HUGEPAGE);
#endif
}

ffi::Error run(ffi::ThreadPool pool, std::string_view name, Index rank,
               ffi::Span<const double> options, ffi::RemainingArgs args, ffi::RemainingRets rets) {
  try {
    std::vector<ffi::AnyBuffer> buffers;
    for (std::size_t i = 0; i < args.size(); ++i) buffers.push_back(*args.get<ffi::AnyBuffer>(i));
    for (std::size_t i = 0; i < rets.size(); ++i) buffers.push_back(**rets.get<ffi::AnyBuffer>(i));
    std::for_each(buffers.begin() + args.size(), buffers.end(), ask_for_huge_pages);
    const Kernel kernel = find_kernel(name, buffers.back().element_type() == ffi::F64);
    if (!kernel) {
      return ffi::Error::InvalidArgument("No kernel " + std::string(name) +
                                         "; reinstall jaxsketch.");
    }
    const auto batch = buffers.back().dimensions();
    Index members = 1;
    for (Index axis = 0; axis < rank; ++axis) members *= batch[axis];

    const Workers workers(pool.num_threads(),
                          [&](std::function<void()> work) { pool.Schedule(std::move(work)); });
    const Workers alone(1, nullptr);
    const auto on_member = [&](const Workers& own, Index member) {
      Call call{own, options.begin(), {}, {}};
      for (std::size_t i = 0; i < buffers.size(); ++i) {
        auto& side = i < args.size() ? call.inputs : call.outputs;
        side.push_back(member_of(buffers[i], batch, rank, member));
      }
      kernel(call);
    };
    // A guess, at a nanosecond for every 8 bytes that a member touches.
    double time = 0;
    for (const auto& buffer : buffers) {
      if (members) time += double(member_of(buffer, batch, rank, 0).size() + 256) * double(members);
    }
    const bool many = members >= 4 * workers.useful(time);
    workers.each(members, time, [&](Index member) { on_member(many ? alone : workers, member); });
    return ffi::Error::Success();
  } catch (const std::exception& error) {
    return ffi::Error::Internal(std::string("A jaxsketch kernel failed: ") + error.what());
  }
}

}  // namespace
}  // namespace jaxsketch

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsketch_run, jaxsketch::run,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Attr<std::string_view>("kernel")
                                  .Attr<std::int64_t>("batch_rank")
                                  .Attr<xla::ffi::Span<const double>>("options")
                                  .RemainingArgs()
                                  .RemainingRets());

// The version of jaxlib whose headers this was built on.
extern "C" const char* jaxsketch_jaxlib() { return JAXSKETCH_JAXLIB; }

// Whether this processor can run the library of that name.
extern "C" bool jaxsketch_can_run(const char* name) {
  const std::string_view wanted = name;
#if defined(__x86_64__)
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (wanted == "avx2") return avx2;
  if (wanted == "avx512") {
    return avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl");
  }
#endif
  return wanted == "portable";
}

#pragma GCC visibility pop
