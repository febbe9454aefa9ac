// Iterative refinement for uneven weights or grids, and long gaps. `_portable/_refine.py` says
// when, and why.
#pragma once

#include "sweeps.h"

namespace smoothax {
namespace {

constexpr int kRounds = 3;
constexpr Real kUneven = kDouble ? 1e5 : 200;

// The rows' total strength. With a profile, the least that is not 0 among the windows that hold a
// gap, or on an uneven grid among all.
template <class C>
C least_stiffness(const Task& task, const System<C>& system) {
  C flat{}, least = splat<C>(__builtin_inf()), since = least;
  for (int r = 0; r < task.rows; ++r) flat += system.strengths[r];
  if (!system.profile) return flat;
  for (int64_t j = 0; j < task.length; ++j) {
    since = system.steps ? C{} : system.weight(j) > 0 ? since + 1 : C{};
    C total{};
    for (int r = 0; r < task.rows; ++r) total += system.profiled(task, r, j, system.strengths[r]);
    least = (since <= Real(task.width)) & (total > 0) & (total < least) ? total : least;
  }
  return least;
}

// Which lanes need it.
template <class C>
decltype(C{} < C{}) lanes_to_refine(const Task& task, const System<C>& system) {
  if (system.weight_stride == 0 && !system.steps) return C{} < C{};
  C stiffness = least_stiffness(task, system);
  C heaviest{}, lightest = splat<C>(__builtin_inf()), run{}, gap{};
  for (int64_t j = 0; j < task.length; ++j) {
    const C weight = system.weight(j), hold = weight > 0 ? weight : stiffness;
    heaviest = weight > heaviest ? weight : heaviest;
    lightest = hold < lightest ? hold : lightest;
    run = weight > 0 ? C{} : run + 1;
    if (system.steps) run *= reaches(system.step(j, task.depth), task.depth, 0);
    gap = run > gap ? run : gap;
  }
  C ratio = heaviest / stiffness, loss{};
  for (int i = 0; i < kLanes<C>; ++i) {
    const double own = lane(ratio, i), length = lane(gap, i), order = task.depth;
    if (length < 2) continue;
    const double reach = own < 1 ? __builtin_pow(own, -0.5 / order) : 1;
    set_lane(loss, i, Real((own > 1 ? own : 1) * __builtin_pow(length / reach, order - 1)));
  }
  const auto needed = (heaviest > kUneven * lightest) | (loss > 2 * kUneven);
  if (!system.steps) return needed;
  C crowding = lightest;
  for (int k = 0; k < task.depth; ++k) {
    C shortest = splat<C>(1), longest = shortest;
    for (int64_t j = 0; j < task.length; ++j) {
      const C h = system.step(j, task.depth)[k];
      shortest = h < shortest ? h : shortest, longest = h > longest ? h : longest;
    }
    if (k + 1 < task.depth) crowding *= (shortest / longest) * (shortest / longest);
    stiffness /= longest * longest;
  }
  return needed | (heaviest > kUneven * kUneven * (crowding + stiffness));
}

// The extended states of A⁻¹ rhs. Both `states` and `residual` have room for all channels.
template <class B, class C, class V>
void refine(const Task& task, const Mode mode, const System<C>& system, const V* rhs, V* states,
            V* residual) {
  const int64_t d = task.length, p = task.width;
  const auto needed = lanes_to_refine(task, system);  // a curve must not feel its neighbours
  const V centre = mode.weigh_in ? (needed ? level(d, system, rhs, 1) : V{}) : V{};
  __builtin_memcpy(states, rhs, mode.channels_in * d * sizeof(V));
  for (int64_t j = 0; j < d; ++j) states[j] -= centre;
  solve<B>(task, Mode{mode.channels_in, int(p + 1), mode.weigh_in, false}, system, states);
  for (int round = 1; round < kRounds; ++round) {
    for (int64_t j = 0; j < d; ++j) {
      const C weight = system.weight(j);
      residual[j] =
          mode.weigh_in ? weight * ((rhs[j] - centre) - states[j]) : rhs[j] - weight * states[j];
      for (int k = 1; k <= p; ++k)
        residual[k * d + j] = k < mode.channels_in ? rhs[k * d + j] : V{};
      for (int r = 0; r < task.rows; ++r) {
        if (j < task.high[r]) continue;
        const C* row = system.rows + r * (p + 1);
        V force{};
        for (int k = 1; k <= p; ++k) force += row[k] * states[k * d + j];
        if (system.steps) force *= reaches(system.step(j, task.depth), task.depth, task.high[r]);
        force *= system.profiled(task, r, j, system.strengths[r]);
        for (int k = 1; k <= p; ++k) residual[k * d + j] -= force * row[k];
      }
    }
    solve<B>(task, Mode{int(p + 1), int(p + 1), false, false}, system, residual);
    for (int64_t i = 0; i < (p + 1) * d; ++i) states[i] += needed ? residual[i] : V{};
  }
  for (int64_t j = 0; j < d; ++j) states[j] += centre;
}

}  // namespace
}  // namespace smoothax
