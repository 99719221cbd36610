// Substitution with one front's packed factor, for one right-hand side or for several at once.
#pragma once

#include "../kernels/cells.h"

namespace c1free::sweeps
{
// The most right-hand sides at once: 32 doubles for each unknown.
template <class T>
constexpr int most = 32 * sizeof(double) / sizeof(T);

// How many numbers each unknown takes in `x` for this many right-hand sides, up to `most`.
template <class T>
int padded(int count)
{
  constexpr int all = most<T>;
  return count <= 1 ? 1 : count <= all / 4 ? all / 4 : count <= all / 2 ? all / 2 : all;
}

// Solve with the factor of the first k of `rows`, or with its transpose. `x` has `width` numbers
// for each unknown, side by side. `local` is room for one number a row.
template <class T>
void forward(const T* factor, List rows, int k, int width, T* x, T* local);
template <class T>
void backward(const T* factor, List rows, int k, int width, T* x, T* local);
} // namespace c1free::sweeps
