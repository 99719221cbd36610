#include "arithmetic.h"

#include <algorithm>
#include <functional>

#include "blas.h"

namespace c1free
{
namespace
{
// The whole run is done for this many points at a time, so that its rows stay in the cache.
constexpr Size strip = 128;

template <class F>
C1FREE_INLINE void combine(F f, const Instruction& at, const double* numbers, double* rows,
                           Size step, Size count)
{
  double* result = rows + at.result * step;
  if (at.left < 0)
  {
    const double a = numbers[~at.left], *b = rows + at.right * step;
#pragma omp simd
    for (Size i = 0; i < count; ++i)
      result[i] = f(a, b[i]);
  }
  else if (at.right < 0)
  {
    const double *a = rows + at.left * step, b = numbers[~at.right];
#pragma omp simd
    for (Size i = 0; i < count; ++i)
      result[i] = f(a[i], b);
  }
  else
  {
    const double *a = rows + at.left * step, *b = rows + at.right * step;
#pragma omp simd
    for (Size i = 0; i < count; ++i)
      result[i] = f(a[i], b[i]);
  }
}

C1FREE_SIMD void run_strip(std::span<const Instruction> code, const double* numbers, double* rows,
                           Size step, Size count)
{
  for (const Instruction& at : code)
    if (at.operation == add)
      combine(std::plus(), at, numbers, rows, step, count);
    else if (at.operation == multiply)
      combine(std::multiplies(), at, numbers, rows, step, count);
    else
      combine(std::divides(), at, numbers, rows, step, count);
}
} // namespace

void run_arithmetic(std::span<const Instruction> code, const double* numbers, double* rows,
                    Size step, Size count)
{
  for (Size first = 0; first < count; first += strip)
    run_strip(code, numbers, rows + first, step, std::min(strip, count - first));
}
} // namespace c1free
