// The map between a rank's unknowns and each cell's reference values.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>
#include <vector>

namespace c1free
{
using Size = std::size_t;
using List = std::span<const std::int32_t>;

// Several vectors, `step` apart.
template <class T>
struct Stack
{
  T* data;
  int count;
  std::ptrdiff_t step;

  T* operator[](int i) const { return data + i * step; }
};

// A cell's values are its unknowns times `scales`. Each run of `dim` values that starts at one of
// `vectors` is then multiplied by the cell's transposed Jacobian, or by a map of its own.
struct Cells
{
  int count, width, dim;
  Size unknowns;
  List dofs;                         // count x width
  std::span<const double> scales;    // width
  List vectors;                      // first columns
  std::span<const double> jacobians; // count x dim x dim
  List special;                      // count: -1, or an index into maps
  std::span<const double> maps;      // any x vectors x dim x dim
  std::vector<std::int32_t> scalars; // the columns in no vector

  List dofs_of(int cell) const { return dofs.subspan(Size(cell) * width, width); }

  // `values` has a row of `width` for each of the cells.
  void gather(List cells, const double* x, double* values) const;
  void scatter_add(List cells, const double* values, double* y) const;

  // Turns a block on reference values into one on the unknowns.
  template <class T>
  void transform(int cell, const T* block, T* result) const;
};
} // namespace c1free
