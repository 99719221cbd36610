#include "cells.h"

#include <algorithm>

#include "blas.h"

namespace c1free
{
namespace
{
// The maps of one cell's vectors.
template <int Dim>
struct VectorMap
{
  double T[Dim][Dim] = {};
  const double* own = nullptr;

  C1FREE_INLINE VectorMap(const Cells& all, int cell)
  {
    if (all.vectors.empty())
      return;
    if (all.special[cell] >= 0)
      own = &all.maps[all.special[cell] * all.vectors.size() * Dim * Dim];
    for (int i = 0; i < Dim; ++i)
      for (int j = 0; j < Dim; ++j)
        T[i][j] = all.jacobians[(Size(cell) * Dim + j) * Dim + i];
  }

  C1FREE_INLINE void select(Size vector)
  {
    if (own)
      for (int i = 0; i < Dim; ++i)
        for (int j = 0; j < Dim; ++j)
          T[i][j] = own[(vector * Dim + i) * Dim + j];
  }

  // Entry j of Tᵀ times the values that lie `step` apart.
  template <class Scalar>
  C1FREE_INLINE Scalar transposed(int j, const Scalar* values, Size step = 1) const
  {
    Scalar sum = T[0][j] * values[0];
    for (int i = 1; i < Dim; ++i)
      sum += T[i][j] * values[i * step];
    return sum;
  }
};

template <int Dim>
C1FREE_SIMD void gather(const Cells& all, List cells, const double* __restrict x,
                        double* __restrict values)
{
  const double* scales = all.scales.data();
  for (int cell : cells)
  {
    const List dofs = all.dofs_of(cell);
    VectorMap<Dim> map(all, cell);
    for (Size m = 0; m < all.vectors.size(); ++m)
    {
      map.select(m);
      const int first = all.vectors[m];
      double given[Dim];
      for (int j = 0; j < Dim; ++j)
        given[j] = scales[first + j] * x[dofs[first + j]];
      for (int i = 0; i < Dim; ++i)
      {
        double sum = map.T[i][0] * given[0];
        for (int j = 1; j < Dim; ++j)
          sum += map.T[i][j] * given[j];
        values[first + i] = sum;
      }
    }
    for (int i : all.scalars)
      values[i] = scales[i] * x[dofs[i]];
    values += all.width;
  }
}

template <int Dim>
C1FREE_SIMD void scatter_add(const Cells& all, List cells, const double* __restrict values,
                             double* __restrict y)
{
  const double* scales = all.scales.data();
  for (int cell : cells)
  {
    const List dofs = all.dofs_of(cell);
    VectorMap<Dim> map(all, cell);
    for (Size m = 0; m < all.vectors.size(); ++m)
    {
      map.select(m);
      const int first = all.vectors[m];
      for (int j = 0; j < Dim; ++j)
        y[dofs[first + j]] += scales[first + j] * map.transposed(j, values + first);
    }
    for (int i : all.scalars)
      y[dofs[i]] += scales[i] * values[i];
    values += all.width;
  }
}

// Combines the lines of `in`, and writes them out as columns, a cached strip at a time.
template <int Dim, class T>
C1FREE_SIMD void transform_lines(const Cells& all, int cell, const T* __restrict in,
                                 T* __restrict out)
{
  constexpr Size strip = 64;
  const Size n = all.width;
  VectorMap<Dim> map(all, cell);
  for (Size begin = 0; begin < n; begin += strip)
  {
    const Size end = std::min(begin + strip, n);
    for (Size m = 0; m < all.vectors.size(); ++m)
    {
      map.select(m);
      const Size first = all.vectors[m];
      VectorMap<Dim> scaled = map;
      for (int i = 0; i < Dim; ++i)
        for (int j = 0; j < Dim; ++j)
          scaled.T[i][j] *= all.scales[first + j];
      for (Size k = begin; k < end; ++k)
        for (int j = 0; j < Dim; ++j)
          out[k * n + first + j] = scaled.transposed(j, in + first * n + k, n);
    }
    for (Size i : all.scalars)
      for (Size k = begin; k < end; ++k)
        out[k * n + i] = all.scales[i] * in[i * n + k];
  }
}
} // namespace

#define C1FREE_BY_DIM(function) (dim == 1 ? function<1> : dim == 2 ? function<2> : function<3>)

void Cells::gather(List cells, const double* x, double* values) const
{
  C1FREE_BY_DIM(c1free::gather)(*this, cells, x, values);
}

void Cells::scatter_add(List cells, const double* values, double* y) const
{
  C1FREE_BY_DIM(c1free::scatter_add)(*this, cells, values, y);
}

template <class T>
void Cells::transform(int cell, const T* block, T* result) const
{
  thread_local std::vector<T> half;
  half.resize(Size(width) * width);
  const auto lines = dim == 1   ? transform_lines<1, T>
                     : dim == 2 ? transform_lines<2, T>
                                : transform_lines<3, T>;
  lines(*this, cell, block, half.data());
  lines(*this, cell, half.data(), result);
}

template void Cells::transform(int, const double*, double*) const;
template void Cells::transform(int, const Complex*, Complex*) const;
} // namespace c1free
