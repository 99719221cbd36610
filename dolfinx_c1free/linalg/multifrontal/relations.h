// Unknowns inside facets that rows of C make linear functions of the facet's other unknowns.
// They are substituted out of the two cells' blocks, and so never enter a front.
#pragma once

#include "../kernels/cells.h"
#include "patches.h"

namespace c1free
{
class Relations
{
public:
  // dependents = E masters, on one facet.
  struct Relation
  {
    std::vector<std::int32_t> dependents, masters;
    std::vector<double> E; // row-major
  };

  // The same facet of every cell, and independent rows on the cells' values that act on it alone.
  struct Facet
  {
    List columns; // its own, with the inner ones first
    int inner;
    std::span<const double> rows; // any x width
  };

  explicit Relations(const Cells& cells) : _cells(cells), _of_cell(cells.count) {}

  // Solves the rows for some inner unknowns, wherever two cells alone have those, they are
  // condensable, and the facet is not slender. Their role becomes `fixed`. Returns the number of
  // such facets. Writes for each its cell, its dependents, and the K for which
  // K rows = dependents − E masters.
  int add(const Facet& facet, std::span<std::int8_t> roles, std::int32_t* cells,
          std::int32_t* dependents, double* K);

  // Adds the dependents' rows and columns of a cell's row-major block to their masters'.
  template <class T>
  void substitute(int cell, T* block) const;

  const Cells& cells() const { return _cells; }
  const std::vector<Relation>& all() const { return _all; }

private:
  struct Use
  {
    Size relation;
    std::vector<int> columns; // of the dependents, and then of the masters
  };

  const Cells& _cells;
  std::vector<Relation> _all;
  std::vector<std::vector<Use>> _of_cell;
};
} // namespace c1free
