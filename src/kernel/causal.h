// The one-sided smoother. `_portable/_causal.py` explains it.
#pragma once

#include "sweeps.h"

namespace smoothax {
namespace {

// Overwrites each point of `y` with the last point of the solve up to it, and counts the gaps.
// For one curve, `log` may get the rotations of each point and row.
template <class B, class V>
__attribute__((noinline)) V causal(const Task& task, System<V> system, V* __restrict y,
                                   Rotation<V>* log = nullptr) {
  const int p = B::width(task), m = B::depth(task);
  const V zero{}, floor = system.floor > kTiny ? system.floor : splat<V>(kTiny);
  Triangle<B, true, V> triangle;
  V observed{}, centre{}, gaps{};
  for (int64_t j = 0; j < task.length; ++j) {
    prefetch<V>(system.next_read, j), prefetch<V>(system.next_write, j);
    const V weight = system.weight(j);
    const auto seen = weight > 0;
    centre = (seen & (observed == 0)) ? y[j] : centre;
    observed = seen ? observed + 1 : observed, gaps = seen ? gaps : gaps + 1;
    triangle.shift(p, m, system.step(j, m), weight, seen ? y[j] - centre : zero);
    for (int r = 0; r < task.rows; ++r) {
      if (j < task.high[r]) continue;
      const V strength = system.profiled(task, r, j, system.strengths[r]);
      triangle.absorb(p, task.high[r], system.rows + r * (p + 1), strength,
                      kLanes<V> == 1 && log ? log + (j * task.rows + r) * (p + 1) : nullptr);
    }
    const auto known = seen | ((observed >= system.nullity) & (triangle.pivot[0] >= floor));
    y[j] = known ? triangle.target[0] + centre : splat<V>(kNaN);
  }
  return gaps;
}

// The same from the `log` of a shared system on an even grid, with no division. `blank` is that
// system's result for a curve of zeros, and so NaN where nothing is known.
template <class B, class V>
__attribute__((noinline)) void replay(const Task& task, const System<Real> system,
                                      const Rotation<Real>* log, const Real* blank,
                                      V* __restrict y) {
  const int p = B::width(task);
  int64_t first = 0;
  while (first + 1 < task.length && !(system.weight(first) > 0)) ++first;
  const V centre = y[first];
  V target[B::kSize] = {};
  for (int64_t j = 0; j < task.length; ++j) {
    prefetch<V>(system.next_read, j), prefetch<V>(system.next_write, j);
    for (int k = p; k > 0; --k) target[k] = target[k - 1];
    target[0] = system.weight(j) > 0 ? y[j] - centre : V{};
    for (int r = 0; r < task.rows; ++r, log += p + 1) {
      if (j < task.high[r]) continue;
      V passing{};
      for (int k = p; k >= 0; --k) {
        if (k <= task.high[r]) log[k].apply(target[k], passing);
      }
    }
    y[j] = target[0] + centre + blank[j];
  }
}

}  // namespace
}  // namespace smoothax
