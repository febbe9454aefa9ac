// The recurrences. `_portable/_rotations.py`, `_sweeps.py` and `_covariance.py` define them;
// this is the same arithmetic, in lanes.
#pragma once

#include "lanes.h"
#include "task.h"

namespace smoothax {
namespace {

// A band of width P with M differenced coordinates, or with both read at run time if P is 0.
template <int P, int M>
struct Band {
  static constexpr bool kUnrolled = P > 0, kConventional = kUnrolled && P == M;
  static constexpr int kSize = (P ? P : kMaxWidth) + 1;
  static SMOOTHAX_INLINE int width(const Task& task) { return P ? P : task.width; }
  static SMOOTHAX_INLINE int depth(const Task& task) { return P ? M : task.depth; }
};

// Memory to fetch, a vector at each point.
struct Stream {
  uintptr_t start;
  int64_t step;
};

// A system and its factor. C is Real if all lanes share them, and Vector if each has its own.
template <class C>
struct System {
  const C *rows, *strengths, *profile, *weights, *steps;
  int64_t weight_stride;
  C nullity, floor;
  const C *factor, *root;
  int64_t settled;  // the point whose row of the factor serves all later ones too
  // Memory that the block will need next. The sweeps fetch it while they wait on arithmetic. It
  // must be mapped: a prefetch that misses the page table takes far longer than a point does.
  Stream next_read{}, next_write{};

  SMOOTHAX_INLINE C weight(int64_t j) const { return weights[j * weight_stride]; }
  SMOOTHAX_INLINE const C* gain(int64_t j, int p) const {
    return factor + (j < settled ? j : settled) * (p + 1);
  }
  // `value` times the profile, if there is one, of row r in the window that ends at point j.
  template <class V>
  SMOOTHAX_INLINE V profiled(const Task& task, int r, int64_t j, V value) const {
    return profile ? value * profile[r * task.length + j] : value;
  }
  // Point j's m steps, followed by its age.
  SMOOTHAX_INLINE const C* step(int64_t j, int m) const {
    return steps ? steps + j * (m + 1) : nullptr;
  }
};

// 1 if this many earlier points belong to the point's segment, and otherwise 0.
template <class C>
SMOOTHAX_INLINE C reaches(const C* h, int m, int back) {
  return h[m] >= Real(back) ? splat<C>(1) : C{};
}

template <class V>
SMOOTHAX_INLINE void prefetch(Stream stream, int64_t j) {
  const void* address = reinterpret_cast<const void*>(stream.start + j * stream.step);
  if (kLanes<V> > 1) __builtin_prefetch(address, 0, 2);
}

// The previous point's state from this point's extended state, in place.
template <class C, class V>
SMOOTHAX_INLINE void retreat(int p, int m, const C* h, V* e) {
  if (h) {
    for (int k = 0; k < m; ++k) e[k] = reaches(h, m, k + 1) * e[k] + h[k] * e[k + 1];
  } else {
    for (int k = 0; k < m; ++k) e[k] += e[k + 1];
  }
  for (int k = m; k < p; ++k) e[k] = e[k + 1];
}

// The transpose of `retreat`: a linear form in the previous state, rewritten in this one.
template <class C, class V>
SMOOTHAX_INLINE void advance(int p, int m, const C* h, V* c) {
  for (int k = p; k > m; --k) c[k] = c[k - 1];
  const int top = p < m ? p : m;
  if (h) {
    c[top] = h[top - 1] * c[top - 1];
    for (int k = top - 1; k > 0; --k) c[k] = reaches(h, m, k + 1) * c[k] + h[k - 1] * c[k - 1];
    c[0] *= reaches(h, m, 1);
  } else {
    c[top] = c[top - 1];
    for (int k = top - 1; k > 0; --k) c[k] += c[k - 1];
  }
}

// The oldest coordinate of the extended state, from the others.
template <class C, class V>
SMOOTHAX_INLINE V complete(int p, const C* gain, const V* e, V innovation) {
  for (int k = 0; k < p; ++k) innovation -= gain[k] * e[k];
  return innovation;
}

// Which lanes have too few rows and weights for some of their points. `_portable/_rank.py`
// explains.
template <class V>
__attribute__((noinline)) decltype(V{} < V{}) lacks_rank(const Task& task,
                                                         const System<V>& system) {
  const int p = task.width, m = task.depth;
  const V none = splat<V>(-1);
  V slots[kMaxWidth + 1];
  decltype(V{} < V{}) lacking{};
  for (int k = 0; k <= p; ++k) slots[k] = none;
  for (int64_t j = 0; j < task.length; ++j) {
    const V* h = system.step(j, m);
    for (int k = p; k > 0; --k) slots[k] = slots[k - 1];
    slots[0] = system.weight(j) > 0 ? V{} : none;
    if (h) slots[0] = h[m] < 0 ? V{} : slots[0];
    for (int r = 0; r < task.rows; ++r) {
      if (j < task.high[r]) continue;
      V strength = system.profiled(task, r, j, system.strengths[r]);
      if (h) strength *= reaches(h, m, task.high[r]);
      V passing = strength > 0 ? splat<V>(task.low[r]) : none;
      for (int k = task.high[r]; k >= 0; --k) {
        const V held = slots[k], entering = passing > Real(k) ? none : passing;
        slots[k] = held > entering ? held : entering, passing = held > entering ? entering : held;
      }
    }
    if (j >= p) lacking |= slots[p] < 0;
  }
  for (int k = 0; k < p; ++k) lacking |= slots[k] < 0;
  return lacking;
}

// Where all points have the same rows and weight, the recursions converge geometrically. They are
// looked at each time that they have run twice as far. One that has moved no more than its rounding
// since the last look is then off by the square of that, and need not go on.
constexpr int64_t kFirstLook = 32;

// Compares `now` with what was `seen` at the last look, which it then replaces.
template <class V>
__attribute__((noinline)) bool has_settled(const V* now, V* seen, int size, int64_t steps) {
  constexpr Real epsilon = kDouble ? DBL_EPSILON : FLT_EPSILON, most = kDouble ? 1e4 : 64;
  const Real tolerance = epsilon * (steps < 32 * most ? Real(steps) / 32 : most);
  bool settled = steps > kFirstLook;
  for (int k = 0; k < size; seen[k] = now[k], ++k) {
    if (!settled) continue;
    const V change = now[k] - seen[k], allowed = tolerance * (now[k] < 0 ? -now[k] : now[k]);
    settled = !any((change > allowed) | (-change > allowed));
  }
  return settled;
}

// What a rotation does to the target that a row holds, and to the one that is passing through.
template <class C>
struct Rotation {
  C cosine, sine, entry;
  template <class V>
  SMOOTHAX_INLINE void apply(V& held, V& passing) const {
    const V old = passing;
    passing = old - entry * held, held = cosine * held + sine * old;
  }
};

// Square-root-free Givens QR. Row k of the triangle is (tri[k][0..k), 1), of weight pivot[k].
// With kTargets it also carries a right-hand side: the value that each row is to have.
template <class B, bool kTargets, class V>
struct Triangle {
  V pivot[B::kSize] = {}, tri[B::kSize][B::kSize] = {}, target[B::kSize] = {};

  // On to the next point's extended state, where row 0 is that point's own.
  SMOOTHAX_INLINE void shift(int p, int m, const V* h, V weight, V value) {
    const V one = splat<V>(1);
    for (int k = p; k > 0; --k) {
      for (int i = 0; i < k - 1; ++i) tri[k][i] = tri[k - 1][i];
      tri[k][k - 1] = one;
      advance(k, m, h, tri[k]);
      pivot[k] = pivot[k - 1];
      if (kTargets) target[k] = target[k - 1];
      if (h && k <= m) {
        const V shrink = one / h[k - 1];
        for (int i = 0; i < k; ++i) tri[k][i] *= shrink;
        pivot[k] *= h[k - 1] * h[k - 1];
        if (kTargets) target[k] *= shrink;
      }
    }
    pivot[0] = weight;
    if (h) pivot[0] = h[m] < 0 ? one : pivot[0];
    if (kTargets) target[0] = value;
  }

  // Takes in a row that ends at coordinate `high`, and whose target is 0. `log` gets p + 1 rotations.
  SMOOTHAX_INLINE void absorb(int p, int high, const V* given, V strength,
                              Rotation<V>* log = nullptr) {
    const V zero{}, one = splat<V>(1);
    V row[B::kSize], wanted{};
    for (int k = 0; k <= p; ++k) row[k] = given[k];
    for (int k = p; k >= !kTargets; --k) {
      if (k > high) continue;
      const V moment = strength * row[k], total = pivot[k] + moment * row[k];
      const V inverse = total < kTiny ? zero : one / total;
      const V cosine = total < kTiny ? one : pivot[k] * inverse, sine = moment * inverse;
      for (int i = 0; i < k; ++i) {
        const V entry = row[i];
        row[i] = entry - row[k] * tri[k][i];
        tri[k][i] = cosine * tri[k][i] + sine * entry;
      }
      const Rotation<V> rotation{cosine, sine, row[k]};
      if (kTargets) rotation.apply(target[k], wanted);
      if (log) log[k] = rotation;
      pivot[k] = total;
      strength *= cosine;
    }
    if (!kTargets) pivot[0] += strength * row[0] * row[0];
  }
};

// Returns the last point whose row of the factor it wrote.
template <class B, bool kSteps, bool kProfile, class V>
__attribute__((noinline)) int64_t factorise(const Task& task, const System<V> system,
                                            V* __restrict factor, V* __restrict root) {
  const int p = B::width(task), m = B::depth(task);
  const V zero{}, one = splat<V>(1);
  Triangle<B, false, V> triangle;
  const auto& pivot = triangle.pivot;
  const auto& tri = triangle.tri;
  V observed{};
  decltype(zero < one) singular{}, gapped{}, cut{};
  int64_t last = task.length - 1;
  int64_t look = system.weight_stride || system.steps || system.profile ? -1 : kFirstLook;
  constexpr int kTriangle = B::kSize * (B::kSize + 1) / 2;
  V seen[kTriangle];

  for (int64_t j = 0; j <= last; ++j, factor += p + 1) {
    const V* h = kSteps ? system.step(j, m) : nullptr;
    triangle.shift(p, m, h, system.weight(j), zero);
    observed += system.weight(j) > 0 ? one : zero;
    gapped |= pivot[0] == 0;

    for (int r = 0; r < task.rows; ++r) {
      if (j < task.high[r]) continue;
      V strength = system.strengths[r];
      if (kProfile && system.profile) {
        strength = system.profiled(task, r, j, strength);
        cut |= (strength == 0) & (system.strengths[r] > 0);
      }
      if (h) strength *= reaches(h, m, task.high[r]);
      triangle.absorb(p, task.high[r], system.rows + r * (p + 1), strength);
    }

    if (j < p) {
      for (int k = 0; k <= p; ++k) factor[k] = zero;
    } else {
      singular |= pivot[p] < kTiny;
      for (int k = 0; k < p; ++k) factor[k] = tri[p][k];
      factor[p] = pivot[p] < kTiny ? zero : one / pivot[p];
    }
    if (__builtin_expect(j == look, 0)) {
      // The whole triangle: a blind frequency's pivots grow for long without a trace in the row.
      V now[kTriangle];
      int size = 0;
      for (int k = 0; k <= p; ++k) {
        now[size++] = pivot[k];
        for (int i = 0; i < k; ++i) now[size++] = tri[k][i];
      }
      if (has_settled(now, seen, size, j)) last = j;
      look *= 2;
    }
  }

  singular |= observed < system.nullity;
  if (kProfile && any(cut & gapped)) singular |= cut & lacks_rank(task, system);
  for (int k = 0; k < p; ++k) singular |= (pivot[k] < kTiny) | (gapped & (pivot[k] < system.floor));
  for (int k = 0; k < p; ++k) {
    for (int l = 0; l < p; ++l) {
      V entry = k == l ? one / square_root(pivot[k]) : zero;
      for (int i = l; i < k; ++i) entry -= tri[k][i] * root[i * p + l];
      root[k * p + l] = singular ? zero : entry;
    }
  }
  return last;
}

// Roughly the weighted mean. Any constant passes A⁻¹W, and this one spares it the most rounding.
template <class C, class V>
V level(int64_t d, const System<C>& system, const V* y, int64_t stride) {
  V sum{}, mass{};
  for (int64_t j = stride / 2; j < d; j += stride)
    sum += system.weight(j) * y[j], mass += system.weight(j);
  const bool missed = stride > 1 && any(mass <= kTiny);  // every sample fell in a gap
  return mass > kTiny ? sum / mass : (missed ? level(d, system, y, 1) : V{});
}

// The least and the greatest value, of all points or of those that have a weight.
template <class C, class V>
SMOOTHAX_INLINE void find_range(int64_t d, const System<C>& system, const V* y, bool weighted,
                                V* range) {
  const auto at = [&](int64_t j) {
    return !weighted ? y[j] : system.weight(j) > 0 ? y[j] : splat<V>(kNaN);
  };
  const V far = splat<V>(__builtin_inf());
  V low[2] = {far, far}, high[2] = {-far, -far};
  for (int64_t j = 0; 2 * j < d; ++j) {  // from both ends, so that comparisons overlap
    for (int k = 0; k < 2; ++k) {
      const V value = at(k ? d - 1 - j : j);
      low[k] = value < low[k] ? value : low[k], high[k] = value > high[k] ? value : high[k];
    }
  }
  range[0] = low[0] < low[1] ? low[0] : low[1], range[1] = high[0] > high[1] ? high[0] : high[1];
}

// Forward substitution. The `innovations` may overwrite `rhs`, and `state` gets the last point's
// solved state. With `weigh`, the first channel counts as W (rhs − centre).
template <class B, class C, class V>
SMOOTHAX_INLINE void eliminate(const Task& task, const System<C> system, const V* rhs, int channels,
                               bool weigh, V centre, V* innovations, V* __restrict state) {
  const int p = B::width(task), m = B::depth(task);
  const int64_t d = task.length;
  V c[B::kSize] = {};
  for (int64_t j = 0; j < d; ++j) {
    const C* gain = system.gain(j, p);
    prefetch<V>(system.next_read, j);
    advance(p, m, system.step(j, m), c);
    c[0] += weigh ? system.weight(j) * (rhs[j] - centre) : rhs[j];
    if (channels > 1) {
      for (int k = 1; k <= p; ++k) c[k] += rhs[k * d + j];
    }
    for (int k = 0; k < p; ++k) c[k] -= gain[k] * c[p];
    innovations[j] = gain[p] * c[p];
  }
  for (int k = 0; k <= p; ++k) state[k] = V{};
  for (int l = 0; l < p; ++l) {
    V whitened{};
    for (int k = l; k < p; ++k) whitened += system.root[k * p + l] * c[k];
    for (int k = l; k < p; ++k) state[k] += system.root[k * p + l] * whitened;
  }
}

// A⁻¹ rhs, in place.
template <class B, class C, class V>
SMOOTHAX_INLINE void solve_inline(const Task& task, const Mode mode, const System<C> system,
                                  V* __restrict tile) {
  const int p = B::width(task), m = B::depth(task);
  const int64_t d = task.length;
  const bool states = mode.channels_out > 1, weigh = mode.weigh_out;
  V last[B::kSize], e[B::kSize];
  const V centre = mode.weigh_in ? level(d, system, tile, d / 8 + 1) : V{};
  eliminate<B>(task, system, tile, mode.channels_in, mode.weigh_in, centre, tile, last);
  for (int k = 0; k <= p; ++k) e[k] = last[k];
  for (int64_t j = d - 1; j >= 0; --j) {
    prefetch<V>(system.next_write, d - 1 - j);
    e[p] = complete(p, system.gain(j, p), e, tile[j]);
    tile[j] = weigh ? system.weight(j) * (e[0] + centre) : e[0] + centre;
    if (states) {
      for (int k = 1; k <= p; ++k) tile[k * d + j] = e[k];
    }
    retreat(p, m, system.step(j, m), e);
  }
}

// The commonest case is compiled apart, so that its loops hold no branches.
template <class B, class C, class V>
__attribute__((noinline)) void solve(const Task& task, const Mode mode, System<C> system,
                                     V* __restrict tile) {
  if (B::kUnrolled && !system.steps && mode.channels_in + mode.channels_out == 2 && mode.weigh_in &&
      !mode.weigh_out) {
    system.steps = nullptr;
    return solve_inline<B>(task, Mode{1, 1, true, false}, system, tile);
  }
  solve_inline<B>(task, mode, system, tile);
}

// Σ w (y − z)² and, if whole states are asked for, Σ strength (row · state)². From the last point
// backwards, `find(j, e)` gives the extended state of z − centre.
template <class B, class C, class V, class Find>
SMOOTHAX_INLINE void add_norms(const Task& task, const System<C>& system, const V* y, V centre,
                               V* __restrict totals, Find find) {
  const int p = B::width(task), m = B::depth(task);
  const int rows = task.mode.channels_out > 1 ? task.rows : 0;
  Sum<V> misfit, roughness;
  for (int64_t stop = task.length; stop > 0; stop -= 32) {  // short plain sums, for speed
    V squares{}, rough{}, e[B::kSize];
    for (int64_t j = stop - 1; j >= 0 && j >= stop - 32; --j) {
      find(j, e);
      const V residual = y[j] - (e[0] + centre);
      squares += system.weight(j) * residual * residual;
      for (int r = 0; r < rows; ++r) {
        if (j < task.high[r]) continue;
        V difference{};
        for (int k = 1; k <= p; ++k) difference += system.rows[r * (p + 1) + k] * e[k];
        if (system.steps) difference *= reaches(system.step(j, m), m, task.high[r]);
        rough += system.strengths[r] * (system.profiled(task, r, j, difference) * difference);
      }
    }
    misfit.add(squares), roughness.add(rough);
  }
  totals[0] = misfit.total, totals[1] = roughness.total;
}

// Those norms of A⁻¹ W y, which is never stored.
template <class B, bool kPlain, class C, class V>
__attribute__((noinline)) void norms(const Task& task, System<C> system, const V* y,
                                     V* __restrict innovations, V* __restrict totals) {
  const int p = B::width(task), m = B::depth(task);
  if (kPlain) system.steps = system.profile = nullptr;
  V last[B::kSize], state[B::kSize];
  const V centre = level(task.length, system, y, task.length / 8 + 1);
  eliminate<B>(task, system, y, 1, true, centre, innovations, last);
  for (int k = 0; k <= p; ++k) state[k] = last[k];
  const auto find = [&](int64_t j, V* e) __attribute__((always_inline)) {
    state[p] = complete(p, system.gain(j, p), state, innovations[j]);
    for (int k = 0; k <= p; ++k) e[k] = state[k];
    retreat(p, m, system.step(j, m), state);
  };
  add_norms<B>(task, system, y, centre, totals, find);
}

// Adds Σ profile ((r·a) b + (r·b) a) over the points from `start` to `stop` to each row r's sums.
// Coordinate k of point j's extended state is at [k · stride + j − start] of a and b.
template <class C, class V>
__attribute__((noinline)) void add_to_gram(const Task& task, const System<C>& system, int64_t start,
                                           int64_t stop, const V* a, const V* b, int64_t stride,
                                           V* __restrict sums) {
  const C* row = system.rows;
  for (int r = 0; r < task.rows; ++r, row += task.width + 1, sums += task.width + 1) {
    const int low = task.low[r], high = task.high[r];
    const auto add = [&](auto& rough_a, auto& rough_b, int64_t j) {  // a few points at a time
      constexpr int n = sizeof(rough_a) / sizeof(V);
      for (int k = low; k <= high; ++k) {
        const V *at_a = a + k * stride + j, *at_b = b + k * stride + j;
        for (int i = 0; i < n; ++i) rough_a[i] += row[k] * at_a[i], rough_b[i] += row[k] * at_b[i];
      }
      for (int i = 0; system.steps && i < n; ++i) {
        const C active = reaches(system.step(start + j + i, task.depth), task.depth, high);
        rough_a[i] *= active, rough_b[i] *= active;
      }
      for (int i = 0; system.profile && i < n; ++i) {
        const C multiplier = system.profile[r * task.length + start + j + i];
        rough_a[i] *= multiplier, rough_b[i] *= multiplier;
      }
      for (int k = low; k <= high; ++k) {
        const V *at_a = a + k * stride + j, *at_b = b + k * stride + j;
        V one{}, other{};
        for (int i = 0; i < n; ++i) one += rough_a[i] * at_b[i], other += rough_b[i] * at_a[i];
        sums[k] += one + other;
      }
    };
    int64_t j = start > high ? start : high;
    for (; j + 4 <= stop; j += 4) {
      V rough_a[4] = {}, rough_b[4] = {};
      add(rough_a, rough_b, j - start);
    }
    for (; j < stop; ++j) {
      V rough_a[1] = {}, rough_b[1] = {};
      add(rough_a, rough_b, j - start);
    }
  }
}

// Those sums over all points, for the states of A⁻¹ W first and A⁻¹ second. The states are held for
// one short stretch at a time.
template <class B, class C, class V>
void gram(const Task& task, const System<C> system, V* first, V* second, V* __restrict sums) {
  constexpr int n = 24;
  const int p = B::width(task), m = B::depth(task);
  V carried[2][B::kSize], states[2][B::kSize * n];
  const V centre = level(task.length, system, first, task.length / 8 + 1);
  eliminate<B>(task, system, first, 1, true, centre, first, carried[0]);
  eliminate<B>(task, system, second, 1, false, V{}, second, carried[1]);
  for (int64_t stop = task.length; stop > 0; stop -= n) {
    const int64_t start = stop > n ? stop - n : 0;
    for (int curve = 0; curve < 2; ++curve) {
      const V* innovations = curve ? second : first;
      V e[B::kSize];
      for (int k = 0; k <= p; ++k) e[k] = carried[curve][k];
      for (int64_t j = stop - 1; j >= start; --j) {
        prefetch<V>(system.next_write, task.length - 1 - j);
        e[p] = complete(p, system.gain(j, p), e, innovations[j]);
        for (int k = 1; k <= p; ++k) states[curve][k * n + j - start] = e[k];
        retreat(p, m, system.step(j, m), e);
      }
      for (int k = 0; k <= p; ++k) carried[curve][k] = e[k];
    }
    add_to_gram(task, system, start, stop, states[0], states[1], n, sums);
  }
}

// A symmetric Toeplitz matrix of unit diagonal, with outflow · transition^(k−1) · inflow at lag k.
template <class V>
struct Toeplitz {
  const V *transition, *inflow, *outflow;
  V *cross, *next;  // room for kernel_order × (width + 1) vectors each
};

// The backward recursion of the state's covariance, as `_banded/_covariance.py` explains it: the
// state is `loading`, whose unit diagonal is implied, times independent sources of these variances.
template <class B, class V>
struct Covariance {
  const Task& task;
  V loading[B::kSize][B::kSize] = {}, variance[B::kSize] = {}, mantissa = splat<V>(1);
  V lead[B::kSize], reach[B::kSize], cosine[B::kSize], sine[B::kSize];  // the last rotations
  Sum<V> exponent;

  // At the last point.
  SMOOTHAX_INLINE Covariance(const Task& task, const V* root) : task(task) {
    const int p = B::width(task);
#pragma GCC unroll 6  // GCC would not at p = 2, and would then keep the whole state in memory
    for (int l = 0; l < p; ++l) {
      const V deviation = root[l * p + l];
      multiply(variance[l] = deviation * deviation);
      for (int k = l + 1; k < p; ++k) loading[k][l] = root[k * p + l] / deviation;
    }
  }

  SMOOTHAX_INLINE void multiply(V x) { mantissa *= x, exponent.add(take_exponent(mantissa)); }

  SMOOTHAX_INLINE void multiply(V x, int64_t times) {
    for (int i = 0; i < kLanes<V>; ++i) set_lane(x, i, Real(times * __builtin_log2(lane(x, i))));
    exponent.add(x);
  }

  // To point j's extended state, with its innovation as one more source.
  SMOOTHAX_INLINE void extend(int64_t j, const V* gain) {
    const int p = B::width(task);
    if (j >= p) multiply(gain[p]);
    variance[p] = gain[p];
    for (int l = 0; l < p; ++l) {
      loading[p][l] = -gain[l];
      for (int k = l + 1; k < p; ++k) loading[p][l] -= gain[k] * loading[k][l];
    }
  }

  // From the extended state to the previous point's state.
  SMOOTHAX_INLINE void retreat(const V* h) {
    const int p = B::width(task), m = B::depth(task);
    const V zero{}, one = splat<V>(1);
    for (int k = 0; k < p; ++k) {  // row k comes to reach source k + 1
      for (int l = 0; l <= k; ++l) {
        const V next = loading[k + 1][l], same = l < k ? loading[k][l] : one;
        loading[k][l] = k >= m ? next : h ? reaches(h, m, k + 1) * same + h[k] * next : same + next;
      }
    }
#pragma GCC unroll 6
    for (int k = 0; k < p; ++k) {
      lead[k] = loading[k][k], reach[k] = h && k < m ? h[k] : one;
      const V first = lead[k] * variance[k], second = reach[k] * variance[k + 1];
      const V total = lead[k] * first + reach[k] * second;
      const V inverse = total < kTiny ? zero : one / total;
      cosine[k] = first * inverse, sine[k] = second * inverse;
      variance[k + 1] = variance[k] * (variance[k + 1] * inverse), variance[k] = total;
      for (int r = k + 1; r < p; ++r) rotate(k, loading[r]);
    }
  }

  // Sources k and k + 1 become one that is row k's own, and one that is independent of it.
  SMOOTHAX_INLINE void rotate(int k, V* row) const {
    const V x = row[k], y = row[k + 1];
    row[k] = x * cosine[k] + y * sine[k], row[k + 1] = y * lead[k] - x * reach[k];
  }

  // log det A, less the part due to the steps, once every point has been passed. `take_exponent`
  // hides a NaN, so it is taken from a variance.
  SMOOTHAX_INLINE V logdet(V any_variance) const {
    V result{};
    for (int i = 0; i < kLanes<V>; ++i) {
      const double log_variance =
          __builtin_log(lane(mantissa, i)) + __builtin_log(2) * lane(exponent.total, i);
      set_lane(result, i, Real(-log_variance));
    }
    return result + 0 * any_variance;
  }
};

// Writes log det A, tr(A⁻¹W) and tr(A⁻¹ √W T √W) to `totals`, and diag(A⁻¹) to `diagonal`.
template <class B, class V>
__attribute__((noinline)) void invert(const Task& task, const System<V> system,
                                      Toeplitz<V> toeplitz, V* __restrict totals,
                                      V* __restrict diagonal) {
  const int p = B::width(task), m = B::depth(task), q = task.kernel_order;
  const V zero{};
  Covariance<B, V> covariance(task, system.root);
  Sum<V> trace, off_diagonal;
  for (int i = 0; i < q * p; ++i) toeplitz.cross[i] = zero;
  V terms[2] = {}, seen[2];  // of the two traces: at this point, and at the last look
  int64_t look = kFirstLook;

  for (int64_t j = task.length - 1; j >= 0; --j) {
    const V own = covariance.variance[0];
    if (diagonal) diagonal[j] = own;
    trace.add(terms[0] = system.weight(j) * own);
    covariance.extend(j, system.gain(j, p));
    covariance.retreat(system.step(j, m));

    if (q > 0) {  // `cross` loads the later points, filtered through T, on the same sources
      const V root_weight = square_root(system.weight(j));
      V later{};
      for (int a = 0; a < q; ++a) {
        later += toeplitz.outflow[a] * toeplitz.cross[a * p];
        V row[B::kSize];
        for (int k = 0; k <= p; ++k) row[k] = k ? zero : root_weight * toeplitz.inflow[a];
        for (int b = 0; b < q; ++b) {
          for (int k = 0; k < p; ++k)
            row[k] += toeplitz.transition[a * q + b] * toeplitz.cross[b * p + k];
        }
        for (int k = 0; k < p; ++k) covariance.rotate(k, row);
        for (int k = 0; k < p; ++k) toeplitz.next[a * p + k] = row[k];
      }
      off_diagonal.add(terms[1] = root_weight * later * own);
      V* const spare = toeplitz.cross;
      toeplitz.cross = toeplitz.next, toeplitz.next = spare;
    }

    if (__builtin_expect(task.length - j == look && j > system.settled, 0)) {
      // Its slowest mode is the factor's, which the terms alone might not show.
      const V now[2] = {terms[0], terms[1]};
      if (has_settled(now, seen, 2, look) && look >= system.settled) {
        const int64_t count = j - system.settled;
        trace.add(Real(count) * terms[0]), off_diagonal.add(Real(count) * terms[1]);
        covariance.multiply(system.gain(j, p)[p], count);
        for (; diagonal && j > system.settled; --j) diagonal[j - 1] = own;
        j = system.settled;
      }
      look *= 2;
    }
  }

  totals[0] = covariance.logdet(trace.total);
  totals[1] = trace.total;
  totals[2] = trace.total + 2 * off_diagonal.total;
}

}  // namespace
}  // namespace smoothax
