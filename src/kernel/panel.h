// Some neighbouring curves of a batch that lies side by side, copied close together.
//
// In the batch, each point of a block is a few bytes on a page of its own. A panel moves several
// cache lines from each page at once, and its blocks are then solved in place, in the cache.
#pragma once

#include <cstring>
#include <vector>

#include "task.h"

namespace smoothax {

class Panel {
 public:
  static constexpr int64_t kRowBytes = 256;

  // The curves must both come in and go out side by side. Short ones touch too few pages to gain,
  // and a panel of long ones would not fit the cache.
  static bool suits(const Task& task, const Curve& first, int64_t item) {
    const bool one_input = !first.in[kGaps] || first.in[kGaps] == first.in[kFirst];
    return one_input && task.stride_in == task.stride_out && task.stride_in * item > kPage &&
           task.length >= kShortest && task.length <= kLongest;
  }

  // `item` is the size of a number, in bytes.
  Panel(const Task& whole, int64_t item)
      : task(whole), item_(item), stride_(whole.stride_in * item), rows_(kPitch * whole.length) {
    task.stride_in = task.stride_out = kPitch / item;
    task.ends[kFirst] = rows_.data() + rows_.size();
  }

  void load(const Curve& first, int64_t curves) {
    const char* from = static_cast<const char*>(first.in[kFirst]);
    copy(rows_.data(), kPitch, from, stride_, curves);
  }

  void store(const Curve& first, int64_t curves) const {
    copy(static_cast<char*>(first.out[0]), stride_, rows_.data(), kPitch, curves);
  }

  // The curve with its data and its result in this column of the panel.
  Curve moved(Curve curve, int64_t column) {
    curve.in[kFirst] = curve.out[0] = rows_.data() + column * item_;
    if (curve.in[kGaps]) curve.in[kGaps] = curve.in[kFirst];
    return curve;
  }

  Task task;  // for the moved curves

 private:
  static constexpr int64_t kLine = 64, kPage = 4096, kAhead = 8;
  static constexpr int64_t kShortest = 256, kLongest = 1 << 14;
  static constexpr int64_t kPitch = kRowBytes + kLine;  // so that rows fall in all cache sets

  void copy(char* to, int64_t to_step, const char* from, int64_t from_step, int64_t curves) const {
    for (int64_t j = 0; j < task.length; ++j) {
      for (int64_t k = 0; j + kAhead < task.length && k < curves * item_; k += kLine) {
        __builtin_prefetch(from + (j + kAhead) * from_step + k);
        __builtin_prefetch(to + (j + kAhead) * to_step + k, 1);
      }
      std::memcpy(to + j * to_step, from + j * from_step, curves * item_);
    }
  }

  const int64_t item_, stride_;
  std::vector<char> rows_;
};

}  // namespace smoothax
