#include "multifrontal.h"

#include <algorithm>
#include <iterator>

#include "../kernels/blas.h"
#include "fronts.h"

namespace c1free
{
namespace
{
void unite(std::vector<std::int32_t>& set, std::span<const std::int32_t> more,
           std::vector<std::int32_t>& scratch)
{
  scratch.resize(set.size() + more.size());
  scratch.erase(std::set_union(set.begin(), set.end(), more.begin(), more.end(), scratch.begin()),
                scratch.end());
  set.swap(scratch);
}

Size stored(Size m, bool triangle) { return triangle ? m * (m + 1) / 2 : m * m; }

// Adds a stored Schur complement into rows and columns `slots` of F.
template <class T>
C1FREE_SIMD void extend_add(const T* __restrict schur, const int* slots, int m, bool triangle,
                            T* __restrict F, int n)
{
  for (int j = 0; j < m; ++j)
  {
    T* column = F + Size(slots[j]) * n;
    for (int i = triangle ? j : 0; i < m; ++i)
      column[slots[i]] += *schur++;
  }
}
} // namespace

template <class T>
Multifrontal<T>::Multifrontal(const Cells& cells, const Patches& patches,
                              const Relations& relations, std::span<const std::int32_t> skeleton)
    : _cells(cells), _patches(patches), _relations(relations),
      _position(patches.eliminated_at.size(), -1), _fronts(patches.nodes.size(), Front{})
{
  for (int node : patches.eliminated_at)
    if (node >= 0)
      ++_fronts[node].pivots;
  std::vector<int> next;
  for (Front& front : _fronts)
  {
    next.push_back(front.first = _eliminated);
    _eliminated += front.pivots;
  }
  for (Size dof = 0; dof < _position.size(); ++dof)
    if (int node = patches.eliminated_at[dof]; node >= 0)
      _position[dof] = next[node]++;
  _active = _eliminated;
  for (int dof : skeleton)
    _position[dof] = _active++;

  std::vector<std::int32_t> set, scratch;
  std::vector<int> pending;
  _indices.reserve(5 * cells.dofs.size());
  for (Size id = 0; id < _fronts.size(); ++id)
  {
    const Patches::Node& node = patches.nodes[id];
    set.clear();
    if (node.children == 0)
    {
      for (int dof : cells.dofs_of(patches.order[node.begin]))
        if (_position[dof] >= 0)
          set.push_back(_position[dof]);
      std::sort(set.begin(), set.end());
      set.erase(std::unique(set.begin(), set.end()), set.end());
    }
    for (int i = 0; i < node.children; ++i, pending.pop_back())
      unite(set, boundary(pending.back()), scratch);
    _fronts[id].indices = _indices.size();
    _fronts[id].size = set.size();
    _fronts[id].factors = _entries;
    _entries += fronts::factor_size(set.size(), _fronts[id].pivots);
    _indices.insert(_indices.end(), set.begin(), set.end());
    _largest = std::max<int>(_largest, set.size());
    if (node.parent >= 0)
      pending.push_back(id);
  }
}

template <class T>
std::span<const std::int32_t> Multifrontal<T>::indices(int node) const
{
  return {_indices.data() + _fronts[node].indices, Size(_fronts[node].size)};
}

template <class T>
std::span<const std::int32_t> Multifrontal<T>::boundary(int node) const
{
  return indices(node).subspan(_fronts[node].pivots);
}

template <class T>
Size Multifrontal<T>::stack_size(bool cholesky) const
{
  Size deepest = 0;
  std::vector<Size> tops{0};
  for (Size id = 0; id < _fronts.size(); ++id)
  {
    const Front& front = _fronts[id];
    tops.resize(tops.size() - _patches.nodes[id].children);
    if (_patches.nodes[id].parent >= 0)
      tops.push_back(tops.back() + stored(front.size - front.pivots, cholesky));
    deepest = std::max(deepest, tops.back());
  }
  return deepest;
}

template <class T>
Size Multifrontal<T>::work_size(bool cholesky) const
{
  return Size(_largest) * _largest + stack_size(cholesky) + 2 * Size(_cells.width) * _cells.width;
}

template <class T>
double Multifrontal<T>::flops() const
{
  double total = 0;
  for (const Front& front : _fronts)
  {
    const double n = front.size, m = n - front.pivots;
    total += (n * n * n - m * m * m) / 3;
  }
  return total;
}

template <class T>
Size Multifrontal<T>::negative_pivots() const
{
  Size count = 0;
  if (!_cholesky)
    for (const Front& front : _fronts)
      count += fronts::negative_pivots(front.size, front.pivots, factor(front, false),
                                       factor(front, true), _swaps.data() + front.first);
  return count;
}

template <class T>
void Multifrontal<T>::pattern(bool upper, std::int64_t* offsets, std::int32_t* columns) const
{
  const Size rows = skeleton_size();
  std::vector<std::vector<int>> patches_of(rows);
  for (Size id = 0; id < _fronts.size(); ++id)
    if (_patches.nodes[id].parent < 0)
      for (int index : boundary(id))
        patches_of[index - _eliminated].push_back(id);

  std::vector<std::int32_t> set, scratch;
  offsets[0] = 0;
  for (Size row = 0; row < rows; ++row)
  {
    if (row == 0 || patches_of[row] != patches_of[row - 1])
    {
      set.clear();
      // Merging one by one would be quadratic for an unknown that lies in every patch.
      const bool few = patches_of[row].size() <= 16;
      for (int id : patches_of[row])
        if (few)
          unite(set, boundary(id), scratch);
        else
          set.insert(set.end(), boundary(id).begin(), boundary(id).end());
      if (!few)
      {
        std::sort(set.begin(), set.end());
        set.erase(std::unique(set.begin(), set.end()), set.end());
      }
    }
    auto from = upper ? std::lower_bound(set.begin(), set.end(), int(row) + _eliminated)
                      : set.begin();
    offsets[row + 1] = offsets[row] + (set.end() - from);
    if (columns)
      std::transform(from, set.end(), columns + offsets[row],
                     [shift = _eliminated](int index) { return index - shift; });
  }
}

template <class T>
void Multifrontal<T>::begin(bool cholesky, bool hermitian, bool upper, const T* phases, T* factors,
                            const std::int64_t* offsets, const std::int32_t* columns, T* values)
{
  _cholesky = cholesky, _upper = upper, _phases = phases, _hermitian = hermitian;
  _factors = factors, _offsets = offsets, _columns = columns, _values = values;
  _swaps.resize(cholesky ? 0 : _eliminated);
  release();
  _front = work_space<T>(Size(_largest) * _largest);
  _stack = work_space<T>(stack_size(cholesky));
  _block.resize(Size(_cells.width) * _cells.width);
  _slots.resize(std::max(_largest, _cells.width));
  _slot_of.resize(_active);
  _pending.clear();
  _next = _top = 0;
}

template <class T>
void Multifrontal<T>::release()
{
  _front.reset();
  _stack.reset();
  _slot_of = std::vector<int>();
  _block = std::vector<T>();
}

template <class T>
void Multifrontal<T>::apply_phases(int cell)
{
  const Size width = _cells.width;
  const T* phases = _phases + cell * width;
  for (Size i = 0; i < width; ++i)
    if (phases[i] != 1.0)
      for (Size j = 0; j < width; ++j)
      {
        _block[i * width + j] *= conjugate(phases[i]);
        _block[j * width + i] *= phases[i];
      }
}

template <class T>
void Multifrontal<T>::load_cell(int node, const T* block)
{
  const int cell = _patches.order[_patches.nodes[node].begin], width = _cells.width;
  _cells.transform(cell, block, _block.data());
  _relations.substitute(cell, _block.data());
  if (_phases)
    apply_phases(cell);
  const auto list = indices(node);
  const int n = list.size();
  for (int j = 0; j < n; ++j)
    _slot_of[list[j]] = j;
  const List dofs = _cells.dofs_of(cell);
  int present = 0;
  for (int i = 0; i < width; ++i)
    if (const int index = _position[dofs[i]]; index >= 0)
      _slots[_slot_of[index]] = i, ++present;

  if (present > n)
  {
    // An unknown occurs twice, as across a periodic mesh that is one cell wide.
    std::fill_n(_front.get(), Size(n) * n, 0.0);
    for (int i = 0; i < width; ++i)
      for (int j = 0; j < width; ++j)
        if (const int row = _position[dofs[i]], column = _position[dofs[j]]; row >= 0 && column >= 0)
          _front[Size(_slot_of[column]) * n + _slot_of[row]] += _block[Size(i) * width + j];
    return;
  }
  // A symmetric block is read along its rows, which is faster.
  const bool mirrored = _cholesky && !(is_complex<T> && _hermitian);
  const Size row_step = mirrored ? 1 : width, column_step = mirrored ? width : 1;
  for (int j = 0; j < n; ++j)
  {
    const T* column = &_block[_slots[j] * column_step];
    for (int i = _cholesky ? j : 0; i < n; ++i)
      _front[Size(j) * n + i] = column[_slots[i] * row_step];
  }
}

template <class T>
void Multifrontal<T>::merge_children(int node)
{
  const auto list = indices(node);
  const int n = list.size();
  for (int j = 0; j < n; ++j)
    std::fill(&_front[Size(j) * n] + (_cholesky ? j : 0), &_front[Size(j) * n] + n, 0.0);
  for (int c = 0; c < _patches.nodes[node].children; ++c, _pending.pop_back())
  {
    const auto child = boundary(_pending.back());
    for (int i = 0, slot = 0; i < int(child.size()); _slots[i++] = slot)
      while (list[slot] != child[i])
        ++slot;
    _top -= stored(child.size(), _cholesky);
    extend_add(_stack.get() + _top, _slots.data(), child.size(), _cholesky, _front.get(), n);
  }
}

template <class T>
bool Multifrontal<T>::eliminate(int node)
{
  const Front& front = _fronts[node];
  const int n = front.size, k = front.pivots;
  T *F = _front.get(), *factors = _factors + front.factors;
  if (!(_cholesky ? fronts::cholesky(F, n, k, factors, _hermitian)
                  : fronts::lu(F, n, k, factors, factors + _entries, _swaps.data() + front.first)))
    return false;

  if (_patches.nodes[node].parent < 0)
  {
    add_to_skeleton(node);
    return true;
  }
  for (int j = k; j < n; ++j)
  {
    const int from = _cholesky ? j : k;
    std::copy_n(F + Size(j) * n + from, n - from, _stack.get() + _top);
    _top += n - from;
  }
  _pending.push_back(node);
  return true;
}

template <class T>
void Multifrontal<T>::add_to_skeleton(int node)
{
  const auto list = indices(node);
  const Size n = list.size(), k = _fronts[node].pivots;
  for (Size i = k; i < n; ++i)
  {
    std::int64_t entry = _offsets[list[i] - _eliminated];
    const std::int32_t* end = _columns + _offsets[list[i] - _eliminated + 1];
    for (Size j = _upper ? i : k; j < n; ++j)
    {
      if (const int column = list[j] - _eliminated; _columns[entry] != column)
        entry = std::lower_bound(_columns + entry, end, column) - _columns;
      if (_cholesky && j > i)
        _values[entry++] += _hermitian ? conjugate(_front[i * n + j]) : _front[i * n + j];
      else
        _values[entry++] += _front[j * n + i];
    }
  }
}

template <class T>
bool Multifrontal<T>::add_cells(const T* blocks, int count)
{
  for (; _next < _fronts.size(); ++_next)
  {
    if (_patches.nodes[_next].children)
      merge_children(_next);
    else if (count-- > 0)
    {
      load_cell(_next, blocks);
      blocks += _block.size();
    }
    else
      return true;
    if (!eliminate(_next))
      return release(), false;
  }
  release();
  return true;
}

template <class T>
const T* Multifrontal<T>::factor(const Front& front, bool upper) const
{
  return _factors + front.factors + (upper && !_cholesky ? _entries : 0);
}

template class Multifrontal<double>;
template class Multifrontal<Complex>;
} // namespace c1free
