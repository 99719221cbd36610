// The multifrontal factorisation of cells and of nested patches of cells. What is left, the Schur
// complement on the patches' skeleton, goes to the distributed solver as CSR arrays.
#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "../kernels/blas.h"
#include "../kernels/cells.h"
#include "patches.h"
#include "relations.h"
#include "space.h"

namespace c1free
{
// T is double or Complex.
template <class T>
class Multifrontal
{
public:
  // `skeleton` lists this rank's skeleton unknowns in the order of the matrix's rows.
  Multifrontal(const Cells& cells, const Patches& patches, const Relations& relations,
               std::span<const std::int32_t> skeleton);

  std::size_t factor_size(bool cholesky) const { return cholesky ? _entries : 2 * _entries; }
  // The numbers that are needed besides, until the last cell is in.
  std::size_t work_size(bool cholesky) const;
  double flops() const;
  // Of a Hermitian matrix that has been factorised, the negative eigenvalues off the skeleton.
  std::size_t negative_pivots() const;

  // The sparsity of the Schur complement. Pass no `columns` to count them first.
  void pattern(bool upper, std::int64_t* offsets, std::int32_t* columns) const;

  // The caller owns the arrays: `factors` for as long as it substitutes, the rest until the
  // last cell is in. With `phases`, one for each column of each cell, a block B becomes
  // diag(phases)ᴴ B diag(phases). Cholesky takes the sum to be `hermitian`, or else symmetric.
  void begin(bool cholesky, bool hermitian, bool upper, const T* phases, T* factors,
             const std::int64_t* offsets, const std::int32_t* columns, T* values);
  // Takes the reference blocks of the next cells in the patches' order. False at a bad pivot.
  bool add_cells(const T* blocks, int count);

  // Both take vectors of the first `owned` unknowns, and a row of `skeleton` for each of its own.
  // Forward writes what elimination adds to the skeleton's load; backward reads its solution.
  // Only LU factors may be transposed, and that takes no conjugate.
  void forward(bool transpose, Stack<const T> b, Size owned, T* skeleton);
  void backward(bool transpose, const T* skeleton, Stack<T> x, Size owned);
  Size unknowns() const { return _position.size(); }
  Size skeleton_size() const { return _active - _eliminated; }

private:
  struct Front
  {
    std::size_t indices, factors;
    int size, pivots, first;
  };

  std::span<const std::int32_t> indices(int node) const;
  std::span<const std::int32_t> boundary(int node) const;
  std::size_t stack_size(bool cholesky) const;
  void release();
  void load_cell(int node, const T* block);
  void apply_phases(int cell);
  void merge_children(int node);
  bool eliminate(int node);
  void add_to_skeleton(int node);
  const T* factor(const Front& front, bool upper) const;
  void conjugate_work();
  void load_masters(Stack<const T> b);
  void find_dependents(Stack<T> x) const;
  void swap_rows(const Front& front, int pivot);

  const Cells& _cells;
  const Patches& _patches;
  const Relations& _relations;
  // Unknowns are renumbered in the order of elimination, with the skeleton last.
  std::vector<std::int32_t> _position, _indices;
  int _eliminated = 0, _active = 0, _largest = 0;
  std::vector<Front> _fronts;

  bool _cholesky = true, _upper = true, _hermitian = true;
  const T* _phases = nullptr;
  T *_factors = nullptr, *_values = nullptr;
  const std::int64_t* _offsets = nullptr;
  const std::int32_t* _columns = nullptr;
  std::vector<int> _swaps, _pending, _slots, _slot_of;
  std::vector<T> _block;
  Space<T> _front, _stack, _work;
  int _count = 0, _width = 0; // of the right-hand sides in _work
  std::size_t _entries = 0, _next = 0, _top = 0;
};
} // namespace c1free
