// Iterative refinement. `_portable/_refine.py` says when, and why.
#pragma once

#include "sweeps.h"

namespace smoothax {
namespace {

constexpr int kRounds = 3, kMostRounds = 8, kCliff = 8;
constexpr Real kUneven = kDouble ? 1e5 : 200;
constexpr Real kSettled = 32 * (kDouble ? DBL_EPSILON : FLT_EPSILON), kUsable = 1e-2;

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
    least = ((since <= Real(task.width)) & (total > 0) & (total < least)) ? total : least;
  }
  return least;
}

// Where a row's strength falls by this factor within a few points.
template <class C>
decltype(C{} < C{}) has_cliff(const Task& task, const System<C>& system, C factor, C lightest) {
  decltype(C{} < C{}) found{};
  for (int r = 0; system.profile && task.depth > 1 && r < task.rows; ++r) {
    const C *profile = system.profile + r * task.length, base = lightest / system.strengths[r];
    for (int64_t j = kCliff; j < task.length; ++j)
      found |= profile[j - kCliff] > factor * (profile[j] + base);
  }
  return found;
}

// Which lanes need it.
template <class C>
decltype(C{} < C{}) lanes_to_refine(const Task& task, const System<C>& system) {
  if (system.weight_stride == 0 && !system.steps)
    return has_cliff(task, system, splat<C>(kUneven * kUneven), system.weight(0));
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
  const C margin = kUneven * lightest / heaviest;
  const auto needed = (heaviest > kUneven * lightest) | (loss > 2 * kUneven) |
                      has_cliff(task, system, margin * margin, lightest);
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

template <class V>
V largest(int64_t d, const V* values) {
  V most{};
  for (int64_t j = 0; j < d; ++j) {
    const V size = values[j] < 0 ? -values[j] : values[j];
    most = most > size ? most : size;
  }
  return most;
}

// The extended states of A⁻¹ rhs. Both `states` and `residual` have room for all channels.
template <class B, class C, class V>
void refine(const Task& task, const Mode mode, const System<C>& system, const V* rhs, V* states,
            V* residual) {
  const int64_t d = task.length, p = task.width;
  const auto needed = lanes_to_refine(task, system);  // a curve must not feel its neighbours
  const V centre = mode.weigh_in ? (needed ? level(d, system, rhs, 1) : V{}) : V{};
  const auto solve_plainly = [&](V* tile) {
    __builtin_memcpy(tile, rhs, mode.channels_in * d * sizeof(V));
    for (int64_t j = 0; j < d; ++j) tile[j] -= centre;
    solve<B>(task, Mode{mode.channels_in, int(p + 1), mode.weigh_in, false}, system, tile);
  };
  solve_plainly(states);
  const V size = system.profile ? largest(d, states) : V{};
  V first{}, last{};  // the sizes of the first correction and of the latest
  decltype(V{} < V{}) moving = (needed ? splat<V>(1) : V{}) > 0;
  for (int round = 1; round < (system.profile ? kMostRounds : kRounds) && any(moving); ++round) {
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
    for (int64_t i = 0; i < (p + 1) * d; ++i) states[i] += moving ? residual[i] : V{};
    if (!system.profile) continue;
    last = largest(d, residual), first = round == 1 ? last : first;
    moving = moving & ((last <= kSettled * size) == 0);
  }
  const decltype(moving) diverged = moving & (((last < first / 16) & (last < kUsable * size)) == 0);
  if (system.profile && any(diverged)) {
    solve_plainly(residual);
    for (int64_t i = 0; i < (p + 1) * d; ++i) states[i] = diverged ? residual[i] : states[i];
  }
  for (int64_t j = 0; j < d; ++j) states[j] += centre;
}

}  // namespace
}  // namespace smoothax
