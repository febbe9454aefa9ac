// Runs an operation on one block of curves: into lanes, through the sweeps, and out again.
#include "causal.h"
#include "refine.h"
#include "slopes.h"
#include "sweeps.h"
#include "variances.h"

namespace smoothax {
namespace {

// The buffers of kLanes<V> curves, and scratch memory to hold them in lanes.
template <class V>
class Block {
 public:
  Block(const Task& task, const Curve* curves, Scratch& scratch)
      : task_(task), curves_(curves), scratch_(scratch) {
    if (raw(kGaps)) {
      const bool in_place = gives_curves() && task.stride_out == 1;  // see `load_rhs`
      gaps_ = in_place ? result(0, task.length) : take(task.length);
      gapped_ = read(kGaps, task.length, gaps_);
    }
  }

  V* take(int64_t size) {
    return static_cast<V*>(smoothax::take(scratch_, pieces_++, size * sizeof(V)));
  }

  const V* load(Operand operand, int64_t size) {
    if (!raw(operand)) return nullptr;
    if constexpr (kLanes<V> == 1) return raw(operand);
    V* tile = take(size);
    read(operand, size, tile);
    return tile;
  }

  // A right-hand side that may be overwritten. With `weigh`, it is 0 wherever the weight is.
  template <class C>
  V* load_rhs(const System<C>& system, Operand operand, int channels, int room, bool weigh) {
    const int64_t d = task_.length;
    bool is_gaps = gaps_ && (weigh || task_.operation == kCausal) && room == 1;
    for (int i = 0; i < kLanes<V>; ++i) is_gaps &= raw(operand, i) == raw(kGaps, i);
    V* tile = is_gaps ? gaps_ : take(room * d);
    if (!is_gaps) read(operand, channels * d, tile);
    if (weigh && system.weight_stride) {
      for (int64_t j = 0; j < d; ++j) tile[j] = system.weight(j) > 0 ? tile[j] : V{};
    }
    return tile;
  }

  Toeplitz<V> toeplitz() {
    const int64_t p = task_.width, q = task_.kernel_order;
    return {load(kTransition, q * q), load(kInflow, q), load(kOutflow, q), take(q * (p + 1)),
            take(q * (p + 1))};
  }

  // Where to compute a result: in place for one curve, and otherwise in a tile for `store`.
  V* result(int index, int64_t size) {
    if constexpr (kLanes<V> == 1) {
      if (curves_[0].out[index]) return static_cast<Real*>(curves_[0].out[index]);
    }
    return take(size);
  }

  bool has(Operand operand) const { return raw(operand); }
  bool is_gapped() const { return gapped_; }
  bool wants(int index) const { return curves_[0].out[index]; }

  void store(int index, const V* tile, int64_t size) const {
    Real* rows[kLanes<V>];
    for (int i = 0; i < kLanes<V>; ++i) rows[i] = static_cast<Real*>(curves_[i].out[index]);
    if (stride(index) > 1) return scatter_across(tile, stride(index), size, rows);
    if (rows[0] && rows[0] != static_cast<const void*>(tile)) scatter(tile, size, rows);
  }

  // Overwrites a stored result for the curves whose system is singular.
  template <class C>
  void fill_singular(const System<C>& system, int index, int64_t from, int64_t to,
                     Real value) const {
    for (int i = 0; i < kLanes<V>; ++i) {
      Real* row = static_cast<Real*>(curves_[i].out[index]);
      if (!row || lane(system.root[0], i) != 0) continue;
      for (int64_t j = from; j < to; ++j) row[j * stride(index)] = value;
    }
  }

  // Where the next block's curves lie, if the batch is in order; or else `spare`.
  Stream after(Operand operand, const V* spare) const {
    const int64_t d = task_.length, across = operand == kFirst ? task_.stride_in : 1;
    const Real* next = raw(operand, kLanes<V> - 1) + (across > 1 ? 1 : d);
    const int64_t needed = across > 1 ? (d - 1) * across + kLanes<V> : d * kLanes<V>;
    const bool inside = static_cast<const Real*>(task_.ends[operand]) - next >= needed;
    return inside ? stream(next, across) : stream(spare, 1);
  }

  // Where this block's curves go, with its pages mapped; or else `spare`.
  Stream destination(const V* spare) const {
    Real* const start = static_cast<Real*>(curves_[0].out[0]);
    if (task_.stride_out > 1) return stream(start, task_.stride_out);
    const int64_t span = static_cast<Real*>(curves_[kLanes<V> - 1].out[0]) - start;
    if (kLanes<V> == 1 || !gives_curves() || task_.mode.channels_out > 1 ||
        span != (kLanes<V> - 1) * task_.length) {
      return stream(spare, 1);
    }
    for (int64_t j = 0; j < span + task_.length; j += 4096 / sizeof(Real)) start[j] = 0;
    return stream(start, 1);
  }

  // Whether any lane does. For a shared system, the last block's answer holds.
  template <class C>
  bool needs_refinement(const System<C>& system) const {
    Verdict& last = verdict(scratch_);
    const void* shared =
        static_cast<const void*>(system.factor) == raw(kFactor) ? raw(kFactor) : nullptr;
    if (!shared || last.factor != shared) last = {shared, any(lanes_to_refine(task_, system))};
    return last.refine;
  }

  // True once in each thread, for a task whose curves all have one system.
  bool is_first_to_share() const {
    const bool first = !verdict(scratch_).factor;
    verdict(scratch_).factor = raw(kRows);
    return first;
  }

  // Whether one stored factor serves every lane. It knows nothing of the gaps.
  bool is_shared() const {
    bool shared = raw(kFactor) && !gapped_;
    for (int i = 1; i < kLanes<V>; ++i) shared &= raw(kFactor, i) == raw(kFactor);
    return shared;
  }

  System<Real> shared_system() const {
    return {raw(kRows),     raw(kStrengths), raw(kProfile),
            raw(kWeights),  raw(kSteps),     !task_.uniform_weights,
            *raw(kNullity), *raw(kFloor),    raw(kFactor),
            raw(kRoot),     task_.length - 1};
  }

  // Each lane's own system, with no factor yet.
  System<V> bare_system() {
    const int64_t d = task_.length, p = task_.width;
    System<V> system{load(kRows, task_.rows * (p + 1)),
                     load(kStrengths, task_.rows),
                     load(kProfile, task_.rows * d),
                     load(kWeights, task_.uniform_weights ? 1 : d),
                     load(kSteps, d * (task_.depth + 1)),
                     !task_.uniform_weights,
                     *load(kNullity, 1),
                     *load(kFloor, 1),
                     nullptr,
                     nullptr,
                     0};
    if (gapped_) {
      V* weights = take(d);
      // Times zero rather than zero: a bad weight spoils its curve even in a gap.
      for (int64_t j = 0; j < d; ++j) {
        weights[j] = gaps_[j] == gaps_[j] ? system.weight(j) : 0 * system.weight(j);
      }
      system.weights = weights, system.weight_stride = 1;
    }
    return system;
  }

  // The same, factored here.
  template <class B>
  System<V> own_system(V* factor = nullptr, V* root = nullptr) {
    const int64_t d = task_.length, p = task_.width;
    System<V> system = bare_system();
    if (!factor) factor = take(d * (p + 1)), root = take(p * p);
    // The even grid is compiled apart, so that its loop holds no branches.
    if (system.steps || !B::kUnrolled) {
      system.settled = factorise<B, true, true>(task_, system, factor, root);
    } else if (system.profile) {
      system.settled = factorise<B, !B::kUnrolled, true>(task_, system, factor, root);
    } else {
      system.settled = factorise<B, !B::kUnrolled, !B::kUnrolled>(task_, system, factor, root);
    }
    system.factor = factor, system.root = root;
    return system;
  }

 private:
  const Real* raw(Operand operand, int i = 0) const {
    return static_cast<const Real*>(curves_[i].in[operand]);
  }

  bool read(Operand operand, int64_t size, V* tile) const {
    const Real* rows[kLanes<V>];
    for (int i = 0; i < kLanes<V>; ++i) rows[i] = raw(operand, i);
    const bool across = task_.stride_in > 1 && (operand == kGaps || operand == kFirst);
    return across ? gather_across(rows, task_.stride_in, size, tile) : gather(rows, size, tile);
  }

  static Stream stream(const void* start, int64_t stride) {
    const int64_t step = stride > 1 ? stride * sizeof(Real) : sizeof(V);
    return {reinterpret_cast<uintptr_t>(start), step};
  }

  bool gives_curves() const { return task_.operation == kSolve || task_.operation == kCausal; }

  int64_t stride(int result) const { return result ? 1 : task_.stride_out; }

  const Task& task_;
  const Curve* curves_;
  Scratch& scratch_;
  int pieces_ = 0;
  V* gaps_ = nullptr;
  bool gapped_ = false;
};

template <class B, class C, class V>
void run_solve(const Task& task, Block<V>& block, System<C> system) {
  const int64_t d = task.length, all = (task.width + 1) * d;
  const Mode mode = task.mode;
  const int room = mode.channels_in > mode.channels_out ? mode.channels_in : mode.channels_out;
  V* tile = block.load_rhs(system, kFirst, mode.channels_in, room, mode.weigh_in);
  system.next_read = block.after(kFirst, tile), system.next_write = block.destination(tile);
  V ranges[4] = {};  // of the data and of the result, if wanted, and if there can be a gap
  const bool ranged = block.wants(1) && system.weight_stride;
  if (ranged) find_range(d, system, tile, true, ranges);
  if (!task.unrefined && block.needs_refinement(system)) {
    V* states = block.take(all);
    refine<B>(task, mode, system, tile, states, block.take(all));
    for (int64_t j = 0; mode.weigh_out && j < d; ++j) states[j] *= system.weight(j);
    tile = states;
  } else {
    solve<B>(task, mode, system, tile);
  }
  if (ranged) find_range(d, system, tile, false, ranges + 2);
  block.store(1, ranges, 4);
  block.store(0, tile, mode.channels_out * d);
  block.fill_singular(system, 0, 0, d, task.fill_nan ? kNaN : 0);
  block.fill_singular(system, 0, d, mode.channels_out * d, 0);
}

template <class B, class C, class V>
void find_norms(const Task& task, Block<V>& block, System<C> system, V* totals) {
  const int64_t d = task.length, all = (task.width + 1) * d;
  const V* y = block.load_rhs(system, kFirst, 1, 1, true);
  system.next_read = system.next_write = block.after(kFirst, y);
  if (block.needs_refinement(system)) {
    V* states = block.take(all);
    refine<B>(task, task.mode, system, y, states, block.take(all));
    add_norms<Band<0, 0>>(task, system, y, V{}, totals, [&](int64_t j, V* e) {
      for (int k = 0; k <= task.width; ++k) e[k] = states[k * d + j];
    });
  } else if (system.steps || system.profile) {
    norms<B, false>(task, system, y, block.take(d), totals);
  } else {
    norms<B, B::kUnrolled>(task, system, y, block.take(d), totals);
  }
}

// The totals of `invert`, and for kAssess the norms after them.
template <class B, class V>
void run_invert(const Task& task, Block<V>& block, const System<V>& system) {
  const int size = task.operation == kAssess ? 5 : 3;
  V totals[5], *diagonal = block.wants(1) ? block.result(1, task.length) : nullptr;
  invert<B>(task, system, block.toeplitz(), totals, diagonal);
  if (task.operation == kAssess) find_norms<B>(task, block, system, totals + 3);
  block.store(0, totals, size);
  block.store(1, diagonal, task.length);
  block.fill_singular(system, 0, 0, 3, kNaN);
  block.fill_singular(system, 0, 3, size, 0);
  block.fill_singular(system, 1, 0, task.length, kNaN);
}

// Without a second curve, that is the first one's weighted residual.
template <class B, class C, class V>
void run_gram(const Task& task, Block<V>& block, System<C> system) {
  const int64_t d = task.length;
  const int p = task.width, size = task.rows * (p + 1);
  V* first = block.load_rhs(system, kFirst, 1, 1, true);
  const bool given = block.has(kSecond);
  V* second = given ? block.load_rhs(system, kSecond, 1, 1, false) : block.take(d);
  system.next_read = system.next_write = block.after(kFirst, first);
  if (given) system.next_write = block.after(kSecond, second);
  const auto take_residual = [&](const V* z) {
    for (int64_t j = 0; j < d; ++j) second[j] = system.weight(j) * (first[j] - z[j]);
  };
  V* sums = block.take(size);
  for (int i = 0; i < size; ++i) sums[i] = V{};
  if (block.needs_refinement(system)) {
    V *a = block.take((p + 1) * d), *b = block.take((p + 1) * d), *spare = block.take((p + 1) * d);
    refine<B>(task, Mode{1, 1, true, false}, system, first, a, spare);
    if (!given) take_residual(a);
    refine<B>(task, Mode{1, 1, false, false}, system, second, b, spare);
    add_to_gram(task, system, 0, d, a, b, d, sums);
  } else {
    if (!given) {
      for (int64_t j = 0; j < d; ++j) second[j] = first[j];
      solve<B>(task, Mode{1, 1, true, false}, system, second);
      take_residual(second);
    }
    gram<B>(task, system, first, second, sums);
  }
  block.store(0, sums, size);
  block.fill_singular(system, 0, 0, size, 0);
}

template <class B, class V>
void run_slopes(const Task& task, Block<V>& block, const System<V>& system) {
  const int64_t d = task.length, p = task.width, q = task.kernel_order, all = task.channels * d;
  const int64_t size = task.rows * (p + 1) + q * (q + 2);
  V *totals = block.take(size), *points = all ? block.result(1, all) : nullptr;
  Sum<V>* sums = reinterpret_cast<Sum<V>*>(block.take(2 * size));
  for (int64_t i = 0; i < size; ++i) sums[i] = {};
  for (int64_t i = 0; i < all; ++i) points[i] = V{};
  V* kept = task.operation == kTraceSlopes ? block.take(d * kept_for_slopes(p, q)) : nullptr;
  const Slopes<V> slopes{sums, task.mode.channels_out > 1, points, all > d ? points + d : nullptr};
  find_slopes<B>(task, system, block.toeplitz(), block.load(kFirst, d), slopes, kept);
  for (int64_t i = 0; i < size; ++i) totals[i] = 2 * sums[i].total;
  block.store(0, totals, size);
  block.store(1, points, all);
  block.fill_singular(system, 0, 0, size, 0);
  block.fill_singular(system, 1, 0, all, 0);
}

template <class B, class V>
void run_causal(const Task& task, Block<V>& block) {
  const int64_t d = task.length, size = 3 * d * task.rows * (task.width + 1);
  const bool may_share = B::kUnrolled && kLanes<V> > 1 && task.one_system && !block.has(kSteps);
  // The first piece, so that every block of this thread finds it again.
  Real* kept = reinterpret_cast<Real*>(block.take(may_share ? (size + d) / kLanes<V> + 2 : 0));
  V *tile, gaps;
  if (may_share && !block.is_gapped()) {
    System<Real> system = block.shared_system();
    Rotation<Real>* log = reinterpret_cast<Rotation<Real>*>(kept);
    Real *blank = kept + size, &count = blank[d];
    if (block.is_first_to_share()) {
      for (int64_t j = 0; j < d; ++j) blank[j] = 0;
      count = causal<Band<0, 0>>(task, system, blank, log);
    }
    tile = block.load_rhs(system, kFirst, 1, 1, false), gaps = splat<V>(count);
    system.next_read = block.after(kFirst, tile), system.next_write = block.destination(tile);
    replay<B>(task, system, log, blank, tile);
  } else {
    System<V> system = block.bare_system();
    tile = block.load_rhs(system, kFirst, 1, 1, false);
    system.next_read = block.after(kFirst, tile), system.next_write = block.destination(tile);
    gaps = causal<B>(task, system, tile);
  }
  block.store(0, tile, d);
  block.store(1, &gaps, 1);
}

template <class B, class C, class V>
void substitute(const Task& task, Block<V>& block, const System<C>& system) {
  if (task.operation == kGram) return run_gram<B>(task, block, system);
  if (task.operation == kSolve) return run_solve<B>(task, block, system);
  V totals[2];
  find_norms<B>(task, block, system, totals);
  block.store(0, totals, 2);
  block.fill_singular(system, 0, 0, 2, 0);
}

template <class B, class V>
void run(const Task& task, const Curve* curves, Scratch& scratch) {
  const int64_t d = task.length, p = task.width, q = task.kernel_order;
  Block<V> block(task, curves, scratch);
  if (task.operation == kFactorise) {
    V *factor = block.result(0, d * (p + 1)), *root = block.result(1, p * p);
    const int64_t written = block.template own_system<B>(factor, root).settled + 1;
    for (int64_t i = written * (p + 1); i < d * (p + 1); ++i) factor[i] = factor[i - (p + 1)];
    block.store(0, factor, d * (p + 1));
    block.store(1, root, p * p);
  } else if (task.operation == kVariances) {
    const System<V> system = block.template own_system<B>();
    V* result = block.result(0, 3 * d);
    variances<B>(task, system, block.toeplitz(), result, block.take(d * (p * p + q)));
    block.store(0, result, 3 * d);
    block.fill_singular(system, 0, 0, 3 * d, kNaN);
  } else if (task.operation == kInvert || task.operation == kAssess) {
    run_invert<B>(task, block, block.template own_system<B>());
  } else if (task.operation == kLogdetSlopes || task.operation == kTraceSlopes) {
    run_slopes<B>(task, block, block.template own_system<B>());
  } else if (task.operation == kCausal) {
    run_causal<B>(task, block);
  } else if (block.is_shared()) {
    substitute<B>(task, block, block.shared_system());
  } else {
    substitute<B>(task, block, block.template own_system<B>());
  }
}

template <int P, int M>
Blocks blocks() {
  if constexpr (sizeof(Vector) == 64) {
    return {kLanes<Vector>, run<Band<P, M>, Vector>, nullptr};
  } else {
    return {kLanes<Vector>, run<Band<P, M>, Vector>, run<Band<P, M>, Real>};
  }
}

}  // namespace

// Unrolled for conventional differences to order 4, and for adapted stencils to order 3.
Blocks SMOOTHAX_ENTRY([[maybe_unused]] const Task& task) {
#if SMOOTHAX_UNROLLED
  const auto is = [&](int width, int depth) { return task.width == width && task.depth == depth; };
  if (is(1, 1)) return blocks<1, 1>();
  if (is(2, 2)) return blocks<2, 2>();
  if (is(3, 3)) return blocks<3, 3>();
  if (is(4, 4)) return blocks<4, 4>();
  if (is(2, 1)) return blocks<2, 1>();
  if (is(4, 2)) return blocks<4, 2>();
  if (is(6, 3)) return blocks<6, 3>();
#endif
  return blocks<0, 0>();
}

}  // namespace smoothax
