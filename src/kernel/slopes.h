// The derivatives of what `invert` gives. `_portable/_slopes.py` explains the two sweeps.
#pragma once

#include "sweeps.h"

namespace smoothax {
namespace {

// What a rotation of the sources does to two neighbouring entries of a vector.
template <class V>
struct Turn {
  V a, b, c, d;
  SMOOTHAX_INLINE void apply(V& x, V& y) const {
    const V first = x * a + y * b;
    y = x * c + y * d, x = first;
  }
};

// The second moments of a vector with an entry for each source of an extended state.
template <class B, class V>
struct Moments {
  V lower[B::kSize][B::kSize];

  SMOOTHAX_INLINE V& at(int k, int l) { return k < l ? lower[l][k] : lower[k][l]; }

  // Adds noise to the first entry, given its variance and its covariance with the vector so far.
  SMOOTHAX_INLINE void add(int p, V variance, const V* covariance) {
    lower[0][0] += variance + covariance[0];
    for (int k = 0; k <= p; ++k) lower[k][0] += covariance[k];
  }

  SMOOTHAX_INLINE void turn(int p, int k, const Turn<V>& turn) {
    for (int l = 0; l <= p; ++l) {
      if (l != k && l != k + 1) turn.apply(at(k, l), at(k + 1, l));
    }
    V above = lower[k + 1][k];
    turn.apply(lower[k][k], lower[k + 1][k]), turn.apply(above, lower[k + 1][k + 1]);
    turn.apply(lower[k][k], above), turn.apply(lower[k + 1][k], lower[k + 1][k + 1]);
  }

  SMOOTHAX_INLINE void drop(int p) {
    for (int l = 0; l <= p; ++l) lower[p][l] = V{};
  }
};

template <class V>
struct Slopes {
  Sum<V>* sums;  // halves of the first result of `Portable.slopes`
  bool of_rows;
  V *weights, *profile;  // at each point, or null
};

// Adds what point j's block of the derivative in A gives. That is loading · moments · loadingᵀ.
template <class B, class V>
SMOOTHAX_INLINE void add_block(const Task& task, const System<V>& system, int64_t j,
                               const V (&loading)[B::kSize][B::kSize], Moments<B, V>& moments,
                               const Slopes<V>& slopes) {
  const int p = B::width(task), m = B::depth(task);
  if (slopes.weights) slopes.weights[j] += moments.at(0, 0);
  for (int r = 0; r < task.rows; ++r) {
    const int low = task.low[r], high = task.high[r];
    if (j < high) continue;
    const V* row = system.rows + r * (p + 1);
    V loads[B::kSize] = {}, square{};
    for (int k = 1; k <= p; ++k) {
      if (k < low || k > high) continue;
      loads[k] = system.steps ? row[k] * reaches(system.step(j, m), m, high) : row[k];
      for (int l = 0; l < k; ++l) loads[l] += loads[k] * loading[k][l];
    }
    for (int k = 0; k <= p && k <= high; ++k) {
      V half = Real(0.5) * moments.lower[k][k] * loads[k];
      for (int l = 0; l < k; ++l) half += moments.lower[k][l] * loads[l];
      square += half * loads[k];
    }
    Sum<V>* sums = slopes.sums + r * (p + 1);
    sums[0].add(system.profiled(task, r, j, square));
    if (slopes.profile) slopes.profile[r * task.length + j] += 2 * square;
    if (!slopes.of_rows) continue;
    V moved[B::kSize];
    for (int k = 0; k <= p && k <= high; ++k) {
      moved[k] = V{};
      for (int l = 0; l <= p; ++l) moved[k] += moments.at(k, l) * loads[l];
      if (k < low) continue;
      V term = moved[k];
      for (int l = 0; l < k; ++l) term += loading[k][l] * moved[l];
      sums[k].add(system.profiled(task, r, j, term));
    }
  }
}

// How many vectors the backward sweep keeps of each point.
constexpr int64_t kept_for_slopes(int64_t p, int64_t q) { return p * (p + 1) / 2 + (4 + q) * p; }

// The derivatives of log det A if nothing is `kept`; of Σ_j given_j (A⁻¹)_jj if that is `given`;
// and otherwise of tr(A⁻¹ √W T √W). The two buffers of `toeplitz` hold q (p + 1) vectors.
template <class B, class V>
__attribute__((noinline)) void find_slopes(const Task& task, const System<V> system,
                                           Toeplitz<V> toeplitz, const V* given,
                                           const Slopes<V> slopes, V* __restrict kept) {
  const int p = B::width(task), m = B::depth(task), q = task.kernel_order, n = p + 1;
  const int64_t d = task.length, stride = kept_for_slopes(p, q);
  const V zero{}, one = splat<V>(1);
  Sum<V>*transition = slopes.sums + task.rows * n, *inflow = transition + q * q,
  *outflow = inflow + q;

  // Takes a point's noise into one side's moments and `cross`. Returns their covariance's first
  // entry. The moments are held with the sign of the derivative.
  const auto take_in = [&](Moments<B, V>& side, bool forwards, int64_t j, V root_weight,
                           V scale) __attribute__((always_inline)) {
    const V* read = forwards ? toeplitz.inflow : toeplitz.outflow;
    const V* write = forwards ? toeplitz.outflow : toeplitz.inflow;
    V covariance[B::kSize] = {};
    for (int a = 0; a < q; ++a) {
      V row[B::kSize] = {scale * root_weight * write[a]};
      for (int b = 0; b < q; ++b) {
        const V factor = toeplitz.transition[forwards ? b * q + a : a * q + b];
        for (int k = 0; k <= p; ++k) row[k] += factor * toeplitz.cross[b * n + k];
      }
      for (int k = 0; k <= p; ++k) {
        covariance[k] += read[a] * toeplitz.cross[a * n + k];
        toeplitz.next[a * n + k] = row[k];
      }
    }
    V* const spare = toeplitz.cross;
    toeplitz.cross = toeplitz.next, toeplitz.next = spare;
    const V first = covariance[0];
    for (int k = 0; k <= p; ++k) covariance[k] *= -scale * root_weight;
    side.add(p, -(given ? given[j] : system.weight(j)) * scale * scale, covariance);
    return first;
  };
  const auto add_to_weight = [&](int64_t j, V root_weight, V term) __attribute__((always_inline)) {
    if (slopes.weights && q) slopes.weights[j] += root_weight > 0 ? term / root_weight : zero;
  };

  Covariance<B, V> covariance(task, system.root);
  Moments<B, V> future{};
  for (int i = 0; i < q * n; ++i) toeplitz.cross[i] = zero;
  for (int64_t j = d - 1; j >= 0; --j) {
    covariance.extend(j, system.gain(j, p));
    const V* variance = covariance.variance;
    Moments<B, V> block;
    for (int k = 0; k <= p; ++k) {
      for (int l = 0; l <= k; ++l) {
        block.lower[k][l] = kept ? variance[k] * future.lower[k][l] * variance[l]
                                 : l == k ? variance[k] : zero;
      }
    }
    add_block(task, system, j, covariance.loading, block, slopes);
    V* to = kept ? kept + j * stride : nullptr;
    if (kept) {
      for (int k = 0; k < p; ++k) {
        for (int l = 0; l <= k; ++l) *to++ = covariance.loading[k + 1][l];
        *to++ = variance[k];
      }
      const V root_weight = q ? square_root(system.weight(j)) : zero;
      for (int a = 0; a < q; ++a) {
        outflow[a].add(root_weight * variance[0] * toeplitz.cross[a * n]);
        for (int k = 0; k < p; ++k) to[3 * p + a * p + k] = toeplitz.cross[a * n + k];
      }
      add_to_weight(j, root_weight, variance[0] * take_in(future, false, j, root_weight, one));
      if (slopes.weights && !given) slopes.weights[j] += variance[0];
    }
    covariance.retreat(system.step(j, m));
    if (!kept) continue;
#pragma GCC unroll 6
    for (int k = 0; k < p; ++k) {
      const V cosine = covariance.cosine[k], sine = covariance.sine[k], lead = covariance.lead[k];
      future.turn(p, k, {cosine, sine, -covariance.reach[k], lead});
      *to++ = cosine, *to++ = sine, *to++ = lead;
    }
    future.drop(p);
    for (int a = 0; a < q; ++a) {
      V row[B::kSize], *cross = toeplitz.cross + a * n;
      for (int k = 0; k <= p; ++k) row[k] = cross[k];
      for (int k = 0; k < p; ++k) covariance.rotate(k, row), cross[k] = row[k];
    }
  }

  Moments<B, V> past{};
  for (int i = 0; i < q * n; ++i) toeplitz.cross[i] = zero;
  for (int64_t j = 0; kept && j < d; ++j) {
    const V *from = kept + j * stride, *h = system.step(j, m);
    V loading[B::kSize][B::kSize], variance[B::kSize];
    for (int k = 0; k < p; ++k) {
      for (int l = 0; l <= k; ++l) loading[k + 1][l] = *from++;
      variance[k] = *from++;
    }
    const V* later = from + 3 * p;
    const auto back = [&](int k) __attribute__((always_inline)) {
      return Turn<V>{from[3 * k], h && k < m ? -h[k] : -one, from[3 * k + 1], from[3 * k + 2]};
    };
    past.drop(p);
#pragma GCC unroll 6
    for (int k = p - 1; k >= 0; --k) past.turn(p, k, back(k));
    const V root_weight = q ? square_root(system.weight(j)) : zero;
    for (int a = 0; a < q; ++a) {
      V row[B::kSize] = {}, *cross = toeplitz.cross + a * n;
      for (int k = 0; k < p; ++k) row[k] = cross[k];
      for (int k = p - 1; k >= 0; --k) back(k).apply(row[k], row[k + 1]), cross[k + 1] = row[k + 1];
      inflow[a].add(root_weight * (cross[0] = row[0]));
      for (int b = 0; b < q; ++b) {
        V term{};
        for (int k = 0; k < p; ++k) term += row[k] * later[b * p + k];
        transition[a * q + b].add(term);
      }
    }
    add_to_weight(j, root_weight, take_in(past, true, j, root_weight, variance[0]));
    Moments<B, V> block;
    for (int k = 0; k <= p; ++k) {
      for (int l = 0; l <= k; ++l) block.lower[k][l] = past.lower[k][l];
    }
    for (int a = 0; a < q; ++a) {
      V ahead[B::kSize] = {}, *cross = toeplitz.cross + a * n;
      for (int k = 0; k < p; ++k) ahead[k] = variance[k] * later[a * p + k];
      for (int k = 0; k <= p; ++k) {
        for (int l = 0; l <= k; ++l) block.lower[k][l] -= cross[k] * ahead[l] + cross[l] * ahead[k];
      }
    }
    add_block(task, system, j, loading, block, slopes);
  }
}

}  // namespace
}  // namespace smoothax
