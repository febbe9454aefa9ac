// What the FFI handler hands to the numerical code. `_banded/_system.py` defines the operands.
#pragma once

#include <cstddef>
#include <cstdint>

namespace smoothax {

constexpr int kVersion = 7;  // of the operands' layout: a stored program of another one is refused
constexpr int kMaxWidth = 18;
constexpr int kMaxRows = 13;  // two kinds of each order, and one for a monotone constraint
constexpr int kMaxLanes = 16;

// These two follow the order of `_banded/_backends/_native.py`.
enum Operation {
  kFactorise,
  kSolve,
  kGram,
  kInvert,
  kNorms,
  kVariances,
  kAssess,
  kCausal,
  kLogdetSlopes,
  kTraceSlopes
};
enum Operand {
  kRows,
  kStrengths,
  kProfile,
  kWeights,
  kSteps,
  kGaps,
  kNullity,
  kFloor,  // the system
  kFactor,
  kRoot,  // its factor, if at hand
  kFirst,
  kSecond,  // the operation's curves
  kTransition,
  kInflow,
  kOutflow,  // its Toeplitz matrix
  kOperands
};
constexpr int kResults = 2;

// One curve's slice of each buffer. An absent operand is null.
struct Curve {
  const void* in[kOperands];
  void* out[kResults];
};

struct Mode {
  int channels_in, channels_out;  // 1, or width + 1 for whole states
  bool weigh_in, weigh_out;
};

// What all curves of a call have in common.
struct Task {
  Operation operation;
  int64_t length;
  int width, depth, rows;
  int low[kMaxRows], high[kMaxRows];  // each row's first and last coordinate
  bool uniform_weights;               // one weight for the whole curve
  bool one_system;                    // but for their gaps
  Mode mode;                          // for slopes, whole states mean those in the rows
  bool fill_nan, unrefined;
  const void* ends[kOperands];  // of the operands' whole buffers
  int kernel_order;             // the size of the Toeplitz matrix's realisation, if there is one
  int64_t channels;             // of the second result, for slopes: none, the weights', or all
  // From point to point of the curves that come in, and go out. Above 1 they lie side by side.
  int64_t stride_in, stride_out;
};

// One thread's memory. A block asks for the pieces that it turns out to need, and the next block
// gets the same ones again. `take` throws std::bad_alloc if there is no room.
struct Scratch;
void* take(Scratch& scratch, int piece, size_t bytes);

// Whether the system with this stored factor needs refinement, kept from block to block.
struct Verdict {
  const void* factor;
  bool refine;
};
Verdict& verdict(Scratch& scratch);

// Runs a task on `lanes` curves at once, or on one.
struct Blocks {
  using Run = void (*)(const Task&, const Curve*, Scratch&);
  int lanes;
  Run many, one;
};

Blocks baseline_float(const Task&), baseline_double(const Task&);
Blocks avx2_float(const Task&), avx2_double(const Task&);
Blocks avx512_float(const Task&), avx512_double(const Task&);  // these have no `one`

}  // namespace smoothax
