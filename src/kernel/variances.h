// The variances of smoothed noise. `_rules/_products.py` defines them, as products of matrices.
//
// With G = A⁻¹, point j of G √W n is past[0] + G_jj · future[0]. Here `future` is how the later
// noise loads on point j's sources, and `past` the covariance of the rest with those sources. Each
// moves by the matrix M that rewrites one point's sources in those of the point before.
#pragma once

#include "sweeps.h"

namespace smoothax {
namespace {

// The covariance of such a vector.
template <class B, class V>
struct Spread {
  V entry[B::kSize][B::kSize] = {};

  // Adds `size` times unit noise to its first coordinate, given their covariance so far.
  SMOOTHAX_INLINE void add(int p, V size, const V* covariance) {
    entry[0][0] += size * size;
    for (int k = 0; covariance && k < p; ++k)
      entry[0][k] += size * covariance[k], entry[k][0] += size * covariance[k];
  }

  // Multiplies the vector by the matrix whose entry (k, l) is move[k · across + l · along].
  SMOOTHAX_INLINE void transform(int p, const V* move, int across, int along) {
    V half[B::kSize][B::kSize];
    for (int k = 0; k < p; ++k) {
      for (int l = 0; l < p; ++l) {
        half[k][l] = V{};
        for (int i = 0; i < p; ++i) half[k][l] += move[k * across + i * along] * entry[i][l];
      }
    }
    for (int k = 0; k < p; ++k) {
      for (int l = 0; l <= k; ++l) {
        V total{};
        for (int i = 0; i < p; ++i) total += half[k][i] * move[l * across + i * along];
        entry[k][l] = entry[l][k] = total;
      }
    }
  }
};

// One direction's vector, under white noise and under T.
template <class B, class V, bool kForwards>
struct Side {
  const int q;
  Toeplitz<V> toeplitz;  // `cross` is the vector's covariance with the state of T's realisation
  Spread<B, V> white{}, correlated{};

  SMOOTHAX_INLINE void clear(int p) {
    for (int i = 0; i < q * p; ++i) toeplitz.cross[i] = V{};
  }

  SMOOTHAX_INLINE void add(int p, V size) {
    const V* read = kForwards ? toeplitz.inflow : toeplitz.outflow;
    const V* write = kForwards ? toeplitz.outflow : toeplitz.inflow;
    V covariance[B::kSize] = {};
    for (int a = 0; a < q; ++a) {
      V row[B::kSize] = {size * write[a]};
      for (int b = 0; b < q; ++b) {
        const V factor = toeplitz.transition[kForwards ? b * q + a : a * q + b];
        for (int k = 0; k < p; ++k) row[k] += factor * toeplitz.cross[b * p + k];
      }
      for (int k = 0; k < p; ++k) {
        covariance[k] += read[a] * toeplitz.cross[a * p + k];
        toeplitz.next[a * p + k] = row[k];
      }
    }
    V* const spare = toeplitz.cross;
    toeplitz.cross = toeplitz.next, toeplitz.next = spare;
    white.add(p, size, nullptr);
    correlated.add(p, size, covariance);
  }

  SMOOTHAX_INLINE void transform(int p, const V* move) {
    const int across = kForwards ? 1 : p, along = kForwards ? p : 1;
    white.transform(p, move, across, along);
    correlated.transform(p, move, across, along);
    for (int a = 0; a < q; ++a) {
      V row[B::kSize] = {}, *cross = toeplitz.cross + a * p;
      for (int k = 0; k < p; ++k) {
        for (int l = 0; l < p; ++l) row[k] += move[k * across + l * along] * cross[l];
      }
      for (int k = 0; k < p; ++k) cross[k] = row[k];
    }
  }
};

// Writes the diagonals of G, G W G and G √W T √W G. `kept` has room for d (p² + q) vectors.
template <class B, class V>
__attribute__((noinline)) void variances(const Task& task, const System<V> system,
                                         const Toeplitz<V> toeplitz, V* __restrict result,
                                         V* __restrict kept) {
  const int p = B::width(task), m = B::depth(task), q = task.kernel_order;
  const int64_t d = task.length;
  V *own = result, *white = result + d, *correlated = result + 2 * d;

  Covariance<B, V> covariance(task, system.root);
  Side<B, V, false> future{q, toeplitz};
  future.clear(p);
  for (int64_t j = d - 1; j >= 0; --j) {
    V* move = kept + j * (p * p + q);
    const V g = own[j] = covariance.variance[0];
    white[j] = g * future.white.entry[0][0] * g;
    correlated[j] = g * future.correlated.entry[0][0] * g;
    for (int a = 0; a < q; ++a) move[p * p + a] = g * future.toeplitz.cross[a * p];
    covariance.extend(j, system.gain(j, p));
    covariance.retreat(system.step(j, m));
    for (int l = 0; l < p; ++l) {
      V column[B::kSize] = {};
      column[l] = splat<V>(1);
      for (int k = 0; k < p; ++k) covariance.rotate(k, column);
      for (int k = 0; k < p; ++k) move[k * p + l] = column[k];
    }
    future.add(p, square_root(system.weight(j)));
    future.transform(p, move);
  }

  Side<B, V, true> past{q, toeplitz};
  past.clear(p);
  for (int64_t j = 0; j < d; ++j) {
    const V* move = kept + j * (p * p + q);
    past.transform(p, move);
    past.add(p, own[j] * square_root(system.weight(j)));
    white[j] += past.white.entry[0][0];
    correlated[j] += past.correlated.entry[0][0];
    for (int a = 0; a < q; ++a) correlated[j] += 2 * past.toeplitz.cross[a * p] * move[p * p + a];
  }
}

}  // namespace
}  // namespace smoothax
