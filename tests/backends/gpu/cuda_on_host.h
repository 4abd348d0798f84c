// Just enough of CUDA to run our kernels on the host, one block at a time. Each thread is a coroutine that runs until
// its next barrier or shuffle, so a missing barrier shows as a wrong value, and one that threads disagree on aborts.
// Each array is allocated at its exact size, so that the address sanitizer sees any access outside it.
#include <coroutine>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

// Declared here since <math.h> takes longer to compile than most kernels do.
#define MATHS(name) extern "C" double name(double); extern "C" float name##f(float);
MATHS(fabs) MATHS(sqrt) MATHS(floor) MATHS(ceil) MATHS(rint) MATHS(exp) MATHS(log)

struct Thread {
  struct promise_type {
    Thread get_return_object() { return {std::coroutine_handle<promise_type>::from_promise(*this)}; }
    std::suspend_always initial_suspend() { return {}; }
    std::suspend_always final_suspend() noexcept { return {}; }
    void return_void() {}
    void unhandled_exception() { abort(); }
  };
  std::coroutine_handle<> handle;
};

static struct { unsigned int x; } threadIdx, blockIdx;
static int waiting_at[1024];

struct Barrier : std::suspend_always {
  Barrier(int line) { waiting_at[threadIdx.x] = line; }
};

// Values go through two rows in turn, so that a quick thread does not overwrite what a slow one has yet to read.
static double shuffled[2][1024];
static bool turn[1024];
template <class Real> struct Shuffle : Barrier {
  unsigned int gap;
  Shuffle(int line, unsigned int mask, Real value, unsigned int gap) : Barrier(line), gap(gap) {
    if (mask != 0xffffffffu) abort();
    shuffled[turn[threadIdx.x] ^= true][threadIdx.x] = value;
  }
  Real await_resume() { return shuffled[turn[threadIdx.x]][threadIdx.x + (threadIdx.x % 32 + gap < 32 ? gap : 0)]; }
};

#define __constant__
#define __shared__ static
#define __launch_bounds__(threads, blocks)
#define __syncthreads() co_await Barrier(__LINE__)
#define __syncwarp() co_await Barrier(__LINE__)
#define __shfl_down_sync(mask, value, gap) (co_await Shuffle(__LINE__, mask, value, gap))

#define __ldg(pointer) (*(pointer))

static void __threadfence() {}
static void atomicAdd(double *total, double value) { *total += value; }
static unsigned int atomicInc(unsigned int *counter, unsigned int most) {
  const unsigned int old = *counter;
  *counter = old >= most ? 0 : old + 1;
  return old;
}
static double __longlong_as_double(long long bits) { double x; memcpy(&x, &bits, 8); return x; }
static unsigned int min(unsigned int x, unsigned int y) { return x < y ? x : y; }
static double __dsub_rn(double x, double y) { return x - y; }
static float __fsub_rn(float x, float y) { return x - y; }
static unsigned int __umulhi(unsigned int x, unsigned int y) { return (unsigned long long)x * y >> 32; }

static unsigned long long header[3], sizes[512];  // blocks, threads, arguments; then each argument's bytes
static void *arguments[512];
static Thread call_kernel();

static void run_block(unsigned int count) {
  std::coroutine_handle<> threads[1024];
  for (unsigned int i = 0; i < count; ++i) threads[i] = call_kernel().handle;
  while (!threads[0].done())
    for (threadIdx.x = 0; threadIdx.x < count; ++threadIdx.x) {
      waiting_at[threadIdx.x] = 0;
      threads[threadIdx.x].resume();
      if (waiting_at[threadIdx.x] != waiting_at[0]) fputs("threads wait at different barriers", stderr), abort();
    }
  for (unsigned int i = 0; i < count; ++i) threads[i].destroy();
}

// Standard input holds the header, the sizes and the arguments. The arguments go back on standard output.
int main() {
  if (fread(header, 8, 3, stdin) != 3 || fread(sizes, 8, header[2], stdin) != header[2]) abort();
  for (unsigned int i = 0; i < header[2]; ++i)
    if (fread(arguments[i] = malloc(sizes[i]), 1, sizes[i], stdin) != sizes[i]) abort();
  // A GPU runs blocks in no set order. This stride is a prime larger than any grid here, so it reaches each once.
  for (unsigned long long done = 0; done < header[0]; ++done) {
    blockIdx.x = (done * 1000003 + 5) % header[0];
    run_block(header[1]);
  }
  for (unsigned int i = 0; i < header[2]; ++i) fwrite(arguments[i], 1, sizes[i], stdout);
}
