// The XLA FFI entry point: finds each curve's buffers and shares the curves among XLA's threads.
#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <memory>
#include <new>
#include <optional>
#include <vector>

#include "panel.h"
#include "task.h"
#include "xla/ffi/api/ffi.h"

namespace smoothax {

struct Scratch {
  struct Piece {
    std::unique_ptr<char, void (*)(void*)> memory{nullptr, std::free};
    size_t bytes = 0;
  };
  std::vector<Piece> pieces;
  Verdict verdict{};
};

namespace {

namespace ffi = xla::ffi;

// Points per share of work: enough to be worth waking a thread for.
constexpr int64_t kShare = 1 << 15;

// First touching fresh memory costs more than smoothing it, unless the pages are huge.
constexpr uintptr_t kPage = 1 << 21;

void prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  const uintptr_t start = reinterpret_cast<uintptr_t>(data);
  const uintptr_t from = (start + kPage - 1) / kPage * kPage, to = (start + bytes) / kPage * kPage;
  if (from + kPage < to) madvise(reinterpret_cast<void*>(from), to - from, MADV_HUGEPAGE);
#endif
}

Blocks choose_blocks(const Task& task, bool is_double, [[maybe_unused]] int64_t curves) {
#ifdef SMOOTHAX_AVX2
  static const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
                           !std::getenv("SMOOTHAX_NO_AVX2");
  static const bool avx512 = avx2 && __builtin_cpu_supports("avx512dq") &&
                             __builtin_cpu_supports("avx512vl") &&
                             !std::getenv("SMOOTHAX_NO_AVX512");
  // Wide blocks need enough curves for two threads.
  if (avx512 && curves >= (is_double ? 16 : 32)) {
    return is_double ? avx512_double(task) : avx512_float(task);
  }
  if (avx2) return is_double ? avx2_double(task) : avx2_float(task);
#endif
  return is_double ? baseline_double(task) : baseline_float(task);
}

// One call's work. Threads claim shares of it until none is left, so that none ever waits.
struct Job {
  Task task;
  Blocks blocks;
  int64_t curves, share;
  int64_t item;  // the size of a number, in bytes
  std::vector<int64_t> batch;
  std::vector<int64_t> strides;  // in bytes, for each batch axis and buffer; 0 where broadcast
  char* data[kOperands + kResults];
  std::atomic<int64_t> claimed{0};
  std::atomic<uintptr_t> mapped{0};
  uintptr_t to_map = 0;

  void add_buffer(int slot, const ffi::AnyBuffer& buffer, bool side_by_side) {
    const int64_t* shape = buffer.dimensions().begin() + side_by_side;
    int64_t stride = buffer.size_bytes() / (side_by_side ? task.length : 1);
    data[slot] = stride ? static_cast<char*>(buffer.untyped_data()) : nullptr;
    for (size_t axis = 0; stride && axis < batch.size(); ++axis) {
      stride /= shape[axis];
      strides[axis * (kOperands + kResults) + slot] = shape[axis] > 1 ? stride : 0;
    }
  }

  Curve locate(int64_t index) const {
    int64_t offset[kOperands + kResults] = {};
    for (size_t axis = batch.size(); axis-- > 0;) {
      const int64_t position = axis ? index % batch[axis] : index;
      if (axis) index /= batch[axis];
      const int64_t* stride = &strides[axis * (kOperands + kResults)];
      for (int slot = 0; slot < kOperands + kResults; ++slot)
        offset[slot] += position * stride[slot];
    }
    Curve curve;
    for (int i = 0; i < kOperands; ++i) curve.in[i] = data[i] + offset[i];
    for (int i = 0; i < kResults; ++i) curve.out[i] = data[kOperands + i] + offset[kOperands + i];
    return curve;
  }

  // Curves that go out side by side touch every page at once, and each thread would clear them all.
  void map_pages() {
#ifdef MADV_POPULATE_WRITE
    for (uintptr_t start; (start = mapped.fetch_add(kPage)) + kPage <= to_map;)
      madvise(reinterpret_cast<void*>(start), kPage, MADV_POPULATE_WRITE);
#endif
  }

  void run(int64_t start, int64_t stop, Scratch& scratch, Panel* panel = nullptr) const {
    for (int64_t first = start; first < stop; first += blocks.lanes) {
      // Spare lanes repeat the last curve, and write the same result to the same place.
      Curve block[kMaxLanes];
      for (int i = 0; i < blocks.lanes; ++i) {
        const int64_t index = std::min(first + i, stop - 1);
        block[i] = panel ? panel->moved(locate(index), index - start) : locate(index);
      }
      (blocks.lanes > 1 ? blocks.many : blocks.one)(panel ? panel->task : task, block, scratch);
    }
  }

  void run_in_panels(int64_t start, int64_t stop, Scratch& scratch, Panel& panel) const {
    for (int64_t size; start < stop; start += size) {
      size = std::min(Panel::kRowBytes / item, stop - start);
      panel.load(locate(start), size);
      run(start, start + size, scratch, &panel);
      panel.store(locate(start), size);
    }
  }

  ffi::Error work() try {
    map_pages();
    Scratch scratch;
    std::optional<Panel> panel;
    if (Panel::suits(task, locate(0), item)) panel.emplace(task, item);
    for (int64_t start; (start = claimed.fetch_add(share)) < curves;) {
      const int64_t stop = std::min(start + share, curves);
      panel ? run_in_panels(start, stop, scratch, *panel) : run(start, stop, scratch);
    }
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "smoothax ran out of memory."};
  }
};

ffi::Future finished(ffi::Error error) {
  ffi::CountDownPromise promise(1);
  ffi::Future future(promise);
  promise.CountDown(error);
  return future;
}

ffi::Future banded(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                   int64_t operation, int64_t version, int64_t rank, int64_t length, int64_t depth,
                   ffi::Span<const int64_t> spans, bool weigh_in, bool weigh_out, bool states,
                   bool fill_nan, bool unrefined, bool across_in, bool across_out) {
  if (version != kVersion || operands.size() != kOperands || results.size() != kResults ||
      spans.size() > 2 * kMaxRows) {
    return finished(ffi::Error::InvalidArgument(
        "This program is for another version of smoothax's kernel: reinstall, or export it anew."));
  }
  const auto in = [&](int i) { return operands.get<ffi::AnyBuffer>(i).value(); };
  const auto out = [&](int i) { return *results.get<ffi::AnyBuffer>(i).value(); };
  const auto job = std::make_shared<Job>();

  Task& task = job->task;
  task.operation = Operation(operation);
  task.length = length, task.depth = depth, task.rows = spans.size() / 2;
  task.width = in(kRows).dimensions().back() - 1;
  for (int r = 0; r < task.rows; ++r) task.low[r] = spans[2 * r], task.high[r] = spans[2 * r + 1];
  task.uniform_weights = in(kWeights).dimensions().back() == 1;
  task.mode.channels_in = operation == kSolve && !across_in ? in(kFirst).dimensions()[rank] : 1;
  task.mode.channels_out = states ? task.width + 1 : 1;
  task.mode.weigh_in = weigh_in, task.mode.weigh_out = weigh_out, task.fill_nan = fill_nan;
  task.unrefined = unrefined;
  task.kernel_order = in(kInflow).dimensions().back();
  task.channels = operation >= kLogdetSlopes ? out(1).dimensions()[rank] : 0;
  if (task.width > kMaxWidth) return finished(ffi::Error::InvalidArgument("The band is too wide."));

  const int64_t* shape = out(0).dimensions().begin() + across_out;
  job->batch.assign(shape, shape + rank);
  job->curves = 1;
  for (const int64_t size : job->batch) job->curves *= size;
  if (job->curves == 0) return finished(ffi::Error::Success());
  task.stride_in = across_in ? job->curves : 1, task.stride_out = across_out ? job->curves : 1;
  job->strides.resize(rank * (kOperands + kResults));
  task.one_system = true;
  for (int i = 0; i < kOperands; ++i) {
    job->add_buffer(i, in(i), across_in && (i == kGaps || i == kFirst));
    for (int axis = 0; axis < rank && i <= kFloor && i != kGaps; ++axis)
      task.one_system &= job->strides[axis * (kOperands + kResults) + i] == 0;
    task.ends[i] = job->data[i] + in(i).size_bytes();
  }
  for (int i = 0; i < kResults; ++i) {
    job->add_buffer(kOperands + i, out(i), across_out && i == 0);
    prefer_huge_pages(out(i).untyped_data(), out(i).size_bytes());
  }

  if (across_out) {
    const uintptr_t start = reinterpret_cast<uintptr_t>(out(0).untyped_data());
    job->mapped = (start + kPage - 1) / kPage * kPage, job->to_map = start + out(0).size_bytes();
  }

  const bool is_double = out(0).element_type() == ffi::F64;
  job->item = is_double ? sizeof(double) : sizeof(float);
  job->blocks = choose_blocks(task, is_double, job->curves);
  if (job->curves < job->blocks.lanes) job->blocks.lanes = 1;  // idle lanes would cost memory
  const int64_t lanes = job->blocks.lanes, threads = std::max<int64_t>(pool.num_threads(), 1);
  // Large shares keep threads out of each other's pages; several each even out the load.
  const bool slow = operation == kAssess || operation >= kLogdetSlopes;
  const int64_t least = kShare / length / (slow ? 8 : 1);
  job->share = (std::max(least, job->curves / (8 * threads)) / lanes + 1) * lanes;

  const int64_t workers = std::min(threads, (job->curves + job->share - 1) / job->share);
  ffi::CountDownPromise done(workers);
  ffi::Future future(done);
  for (int64_t i = 1; i < workers; ++i) {
    pool.Schedule([job, done]() mutable { done.CountDown(job->work()); });
  }
  done.CountDown(job->work());
  return future;
}

}  // namespace

Verdict& verdict(Scratch& scratch) { return scratch.verdict; }

void* take(Scratch& scratch, int index, size_t bytes) {
  if (scratch.pieces.size() <= size_t(index)) scratch.pieces.resize(index + 1);
  Scratch::Piece& piece = scratch.pieces[index];
  const size_t stagger = 320 * index;  // so that pieces that are read in step share no cache set
  if (piece.bytes <= bytes) {
    piece.bytes = (bytes / 64 + 1) * 64;
    piece.memory.reset();
    piece.memory.reset(static_cast<char*>(std::aligned_alloc(64, piece.bytes + stagger)));
    if (!piece.memory) throw std::bad_alloc();
    prefer_huge_pages(piece.memory.get(), piece.bytes);
  }
  return piece.memory.get() + stagger;
}

}  // namespace smoothax

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(smoothax_banded, smoothax::banded,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<int64_t>("operation")
                                  .Attr<int64_t>("version")
                                  .Attr<int64_t>("rank")
                                  .Attr<int64_t>("length")
                                  .Attr<int64_t>("depth")
                                  .Attr<xla::ffi::Span<const int64_t>>("spans")
                                  .Attr<bool>("weigh_in")
                                  .Attr<bool>("weigh_out")
                                  .Attr<bool>("states")
                                  .Attr<bool>("fill_nan")
                                  .Attr<bool>("unrefined")
                                  .Attr<bool>("across_in")
                                  .Attr<bool>("across_out"));
#pragma GCC visibility pop
