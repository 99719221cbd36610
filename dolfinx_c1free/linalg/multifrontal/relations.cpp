#include "relations.h"

#include <algorithm>
#include <cmath>
#include <utility>

#include "../kernels/blas.h"

namespace c1free
{
namespace
{
// The pivots spread as a facet's aspect ratio, and E magnifies round-off by the square of that.
// Measured: without a bound, cells of 10,000:1 lose seven digits. All facets of 4:1 cells meet it.
constexpr double most_spread = 30;

// Gauss-Jordan elimination on k rows of length n, with complete pivoting in the first `inner`
// columns. Row a ends with a 1 in column pivots[a]. False if the pivots spread too far.
C1FREE_SIMD bool reduce(double* Z, int k, int n, int inner, int* pivots)
{
  double largest = 0;
  for (int a = 0; a < k; ++a)
  {
    int best = a * n;
    for (int b = a; b < k; ++b)
      for (int j = b * n; j < b * n + inner; ++j)
        best = std::abs(Z[j]) > std::abs(Z[best]) ? j : best;
    const double pivot = Z[best];
    largest = std::max(largest, std::abs(pivot));
    if (!(most_spread * std::abs(pivot) > largest))
      return false;
    double* row = Z + a * n;
    pivots[a] = best % n;
    if (best / n != a)
      std::swap_ranges(row, row + n, Z + best / n * n);
    for (int j = 0; j < n; ++j)
      row[j] /= pivot;
    for (int b = 0; b < k; ++b)
      if (const double factor = Z[b * n + pivots[a]]; b != a)
        for (int j = 0; j < n; ++j)
          Z[b * n + j] -= factor * row[j];
  }
  return true;
}
} // namespace

int Relations::add(const Facet& facet, std::span<std::int8_t> roles, std::int32_t* cells,
                   std::int32_t* dependents, double* K)
{
  const int width = _cells.width, k = facet.rows.size() / width, size = facet.columns.size();
  // For each unknown: how often the cells have it, the last that does, and a column of it.
  std::vector<int> uses(roles.size()), last(roles.size()), column_of(roles.size());
  for (int cell = 0; cell < _cells.count; ++cell)
    for (int dof : _cells.dofs_of(cell))
      ++uses[dof], last[dof] = cell;

  const int n = size + k;
  std::vector<double> Z(Size(k) * n), scattered(roles.size());
  std::vector<int> pivots(k);
  int found = 0;
  for (std::int32_t cell = 0; cell < _cells.count; ++cell)
  {
    const List dofs = _cells.dofs_of(cell);
    const int other = last[dofs[facet.columns[0]]];
    auto in_two = [&](int i)
    { return roles[dofs[i]] == condensable && uses[dofs[i]] == 2 && last[dofs[i]] == other; };
    if (other == cell || !std::ranges::all_of(facet.columns.first(facet.inner), in_two))
      continue;
    const List others = _cells.dofs_of(other);
    for (int i = 0; i < width; ++i)
      column_of[others[i]] = i;
    auto in_other = [&](int i) { return others[column_of[dofs[i]]] == dofs[i]; };
    if (!std::ranges::all_of(facet.columns, in_other))
      continue;

    // The rows on the unknowns, beside an identity that becomes K.
    for (int a = 0; a < k; ++a)
    {
      _cells.scatter_add({&cell, 1}, &facet.rows[Size(a) * width], scattered.data());
      for (int j = 0; j < size; ++j)
        Z[a * n + j] = std::exchange(scattered[dofs[facet.columns[j]]], 0.0);
      for (int b = 0; b < k; ++b)
        Z[a * n + size + b] = a == b;
    }
    if (!reduce(Z.data(), k, n, facet.inner, pivots.data()))
      continue;

    std::vector<int> order = pivots;
    for (int j : pivots)
      roles[dofs[facet.columns[j]]] = fixed;
    for (int j = 0; j < size; ++j)
      if (roles[dofs[facet.columns[j]]] != fixed)
        order.push_back(j);
    Relation relation;
    Use here{_all.size(), {}}, there = here;
    for (int j : order)
    {
      const int dof = dofs[facet.columns[j]];
      (roles[dof] == fixed ? relation.dependents : relation.masters).push_back(dof);
      here.columns.push_back(facet.columns[j]), there.columns.push_back(column_of[dof]);
    }
    relation.E.reserve(k * relation.masters.size());
    for (int a = 0; a < k; ++a)
    {
      for (int j : std::span(order).subspan(k))
        relation.E.push_back(-Z[a * n + j]);
      K = std::copy_n(&Z[a * n + size], k, K);
    }
    dependents = std::ranges::copy(relation.dependents, dependents).out;
    cells[found++] = cell;
    _all.push_back(std::move(relation));
    _of_cell[cell].push_back(std::move(here)), _of_cell[other].push_back(std::move(there));
  }
  return found;
}

template <class T>
void Relations::substitute(int cell, T* block) const
{
  if (_of_cell[cell].empty())
    return;
  const Size width = _cells.width;
  thread_local std::vector<T> E, given, added;
  for (const auto& [index, columns] : _of_cell[cell])
  {
    const Relation& relation = _all[index];
    const Size k = relation.dependents.size(), m = relation.masters.size();
    const int *dependents = columns.data(), *masters = dependents + k;
    E.assign(relation.E.begin(), relation.E.end());
    given.resize(std::max(given.size(), k * width)), added.resize(std::max(added.size(), m * width));

    for (Size a = 0; a < k; ++a)
      std::copy_n(block + dependents[a] * width, width, &given[a * width]);
    blas::gemm('N', 'T', width, m, k, 1, given.data(), width, E.data(), m, 0, added.data(), width);
    for (Size j = 0; j < m; ++j)
      for (Size i = 0; i < width; ++i)
        block[masters[j] * width + i] += added[j * width + i];

    for (Size i = 0; i < width; ++i)
      for (Size a = 0; a < k; ++a)
        given[i * k + a] = block[i * width + dependents[a]];
    blas::gemm('N', 'N', m, width, k, 1, E.data(), m, given.data(), k, 0, added.data(), m);
    for (Size i = 0; i < width; ++i)
      for (Size j = 0; j < m; ++j)
        block[i * width + masters[j]] += added[i * m + j];
  }
}

template void Relations::substitute(int, double*) const;
template void Relations::substitute(int, Complex*) const;
} // namespace c1free
