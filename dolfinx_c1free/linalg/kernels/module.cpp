// Python bindings. Arrays are never converted, so a kernel cannot write into a copy.
#include <algorithm>
#include <optional>
#include <stdexcept>
#include <string>

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/complex.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "../multifrontal/multifrontal.h"
#include "../multifrontal/sweeps.h"
#include "arithmetic.h"
#include "blas.h"
#include "blocks.h"
#include "products.h"

namespace nb = nanobind;
using namespace c1free;

namespace
{
template <class T, int N>
using Array = nb::ndarray<T, nb::ndim<N>, nb::c_contig, nb::device::cpu>;
template <int N>
using In = Array<const double, N>;
template <int N>
using Integers = Array<const std::int32_t, N>;
// One vector, or several as rows.
template <class T>
using Vectors = nb::ndarray<T, nb::device::cpu>;
using Given = Vectors<const double>;
using Results = Vectors<double>;

const auto exact = nb::arg().noconvert();

template <class A>
auto span(const A& array)
{
  return std::span(array.data(), array.size());
}

void require(bool shapes_agree)
{
  if (!shapes_agree)
    throw std::invalid_argument("array shapes do not agree");
}

template <class T>
Stack<T> stack(const Vectors<T>& array, Size length)
{
  const Size last = array.ndim() - 1;
  require(last < 2 && array.shape(last) == length
          && (length < 2 || array.size() == 0 || array.stride(last) == 1));
  return {array.data(), last ? int(array.shape(0)) : 1, last ? array.stride(0) : 0};
}

template <class In, class Out>
void require_as_many(const In& given, const Out& results)
{
  require(given.ndim() == results.ndim()
          && (given.ndim() != 2 || given.shape(0) == results.shape(0)));
}

bool within(List numbers, std::int64_t low, std::int64_t end)
{
  std::int32_t least = low, most = low - 1;
  for (std::int32_t number : numbers)
    least = std::min(least, number), most = std::max(most, number);
  return least >= low && most < end;
}

Table table(int width, const In<3>& B)
{
  require(int(B.shape(2)) == width);
  return {B.data(), int(B.shape(0)), int(B.shape(1)), width};
}

void require_term(const In<3>& test, const In<4>& D, const In<3>& trial)
{
  require(D.shape(2) == test.shape(1) && D.shape(3) == trial.shape(1)
          && test.shape(0) == trial.shape(0));
}

Factors factors(const Integers<1>& cells, const In<3>& B, const In<4>& M, bool transposed)
{
  require(M.shape(0) == cells.size() && (M.shape(1) == 1 || M.shape(1) == B.shape(0)));
  return {M.data(), int(M.shape(1)), int(M.shape(2)), int(M.shape(3)), transposed};
}

// The factors of M B.
std::optional<Factors> row_factors(const Integers<1>& cells, const In<3>& B,
                                   const std::optional<In<4>>& M, bool transposed)
{
  if (!M)
    return std::nullopt;
  require(M->shape(3) == B.shape(1));
  return factors(cells, B, *M, transposed);
}

Size row_count(const Integers<1>& cells, const In<3>& B, const std::optional<In<4>>& M)
{
  return cells.size() * B.shape(0) * (M ? M->shape(2) : B.shape(1));
}

void make_cells(Cells* self, Size unknowns, Integers<2> dofs, In<1> scales, Integers<1> vectors,
                In<3> jacobians, Integers<1> special, In<4> maps)
{
  const int count = dofs.shape(0), width = dofs.shape(1), dim = jacobians.shape(1);
  require(int(scales.size()) == width && 1 <= dim && dim <= 3 && within(span(dofs), 0, unknowns));
  if (vectors.size())
    require(jacobians.size() == Size(count) * dim * dim && int(special.size()) == count
            && maps.size() == maps.shape(0) * vectors.size() * dim * dim
            && within(span(special), -1, maps.shape(0))
            && within(span(vectors), 0, width - dim + 1));
  std::vector<std::int32_t> uses(width), scalars;
  for (int first : span(vectors))
    for (int i = 0; i < dim; ++i)
      require(++uses[first + i] == 1);
  for (int i = 0; i < width; ++i)
    if (!uses[i])
      scalars.push_back(i);
  new (self) Cells{count,         width,           dim,           unknowns,   span(dofs), span(scales),
                   span(vectors), span(jacobians), span(special), span(maps), scalars};
}

auto view(const std::vector<std::int32_t>& values)
{
  return nb::ndarray<nb::numpy, const std::int32_t>(values.data(), {values.size()});
}

void bind_cells(nb::module_& m)
{
  nb::class_<Cells>(m, "Cells")
      .def("__init__", make_cells, exact, exact, exact, exact, exact, exact, exact,
           nb::keep_alive<1, 3>(), nb::keep_alive<1, 4>(), nb::keep_alive<1, 5>(),
           nb::keep_alive<1, 6>(), nb::keep_alive<1, 7>(), nb::keep_alive<1, 8>())
      .def(
          "evaluate",
          [](const Cells& self, Integers<1> cells, In<3> B, std::optional<In<4>> M, Given x,
             Results rows)
          {
            require_as_many(x, rows);
            const auto F = row_factors(cells, B, M, false);
            evaluate(self, span(cells), table(self.width, B), F ? &*F : nullptr, stack(x, self.unknowns),
                     stack(rows, row_count(cells, B, M)));
          },
          exact, exact, nb::arg().noconvert().none(), exact, exact)
      .def(
          "integrate",
          [](const Cells& self, Integers<1> cells, In<3> B, std::optional<In<4>> M, Given rows,
             Results y)
          {
            require_as_many(rows, y);
            const auto F = row_factors(cells, B, M, true);
            integrate(self, span(cells), table(self.width, B), F ? &*F : nullptr,
                      stack(rows, row_count(cells, B, M)), stack(y, self.unknowns));
          },
          exact, exact, nb::arg().noconvert().none(), exact, exact)
      .def(
          "apply",
          [](const Cells& self, Integers<1> cells,
             const std::vector<std::tuple<In<3>, In<4>, In<3>>>& given, bool transpose, Given x,
             Results y)
          {
            require_as_many(x, y);
            std::vector<Term> terms;
            for (const auto& [test, D, trial] : given)
            {
              require_term(test, D, trial);
              terms.push_back({table(self.width, transpose ? trial : test),
                               factors(cells, test, D, transpose),
                               table(self.width, transpose ? test : trial)});
            }
            c1free::apply(self, span(cells), terms, stack(x, self.unknowns), stack(y, self.unknowns));
          },
          exact, exact, exact, exact, exact);
}

void bind_arithmetic(nb::module_& m)
{
  m.def(
      "run_arithmetic",
      [](Integers<2> code, In<1> numbers, Array<double, 2> rows, Size count)
      {
        require(code.shape(1) == 4 && count <= Size(rows.shape(1)));
        const auto* instructions = reinterpret_cast<const Instruction*>(code.data());
        run_arithmetic({instructions, code.shape(0)}, numbers.data(), rows.data(), rows.shape(1),
                       count);
      },
      exact, exact, exact, nb::arg());
}

void bind_blocks(nb::module_& m)
{
  using Numbers = Array<const std::int64_t, 1>;
  nb::class_<Blocks>(m, "Blocks")
      .def(
          "__init__",
          [](Blocks* self, Integers<1> cells, In<3> test, In<4> D, In<3> trial)
          {
            require_term(test, D, trial);
            const int width = test.shape(2);
            new (self) Blocks(table(width, test), factors(cells, test, D, false), table(width, trial));
          },
          exact, exact, exact, exact, nb::keep_alive<1, 4>())
      .def(
          "add",
          [](Blocks& self, Numbers chosen, Numbers targets, Array<double, 3> blocks)
          {
            const Size width = self.width();
            require(chosen.size() == targets.size() && blocks.shape(1) == width
                    && blocks.shape(2) == width);
            for (Size i = 0; i < chosen.size(); ++i)
              self.add(chosen(i), blocks.data() + targets(i) * width * width);
          },
          exact, exact, exact);
  for (auto [name, test] :
       {std::pair("symmetric", &symmetric), std::pair("semidefinite", &semidefinite)})
    m.def(name,
          [test = test](In<4> D)
          {
            require(D.shape(2) == D.shape(3));
            return test(D.data(), D.shape(0) * D.shape(1), D.shape(2));
          });
}

template <class T>
Stack<T> rows_of(const Array<T, 2>& array)
{
  return {array.data(), int(array.shape(0)), std::ptrdiff_t(array.shape(1))};
}

template <class T>
void require_skeleton(const Multifrontal<T>& factors, const auto& vectors, const auto& skeleton)
{
  const Size count = vectors.shape(0);
  require(0 < count && count <= sweeps::most<T> && vectors.shape(1) <= factors.unknowns()
          && skeleton.shape(0) == factors.skeleton_size() && skeleton.shape(1) == count);
}

void bind_patches(nb::module_& m)
{
  nb::class_<Patches>(m, "Patches")
      .def(
          "__init__",
          [](Patches* self, const Cells& cells, Integers<2> vertices, In<2> centres,
             Array<const std::int8_t, 1> roles, int size)
          {
            const Simplices mesh{int(vertices.shape(1)), int(centres.shape(1)), span(vertices),
                                 span(centres)};
            require(int(vertices.shape(0)) == cells.count && int(centres.shape(0)) == cells.count
                    && 2 <= mesh.corners && mesh.corners <= 4 && 1 <= mesh.dim && mesh.dim <= 3
                    && within(mesh.vertices, 0, INT32_MAX) && roles.size() == cells.unknowns
                    && size > 0);
            new (self) Patches(cells, mesh, span(roles), size);
          },
          exact, exact, exact, exact, exact)
      .def(
          "join",
          [](Patches& self, Array<const std::int8_t, 1> roles)
          {
            require(roles.size() == self.eliminated_at.size());
            self.join(span(roles));
          },
          exact)
      .def_prop_ro("order", [](const Patches& self) { return view(self.order); })
      .def_prop_ro("eliminated_at", [](const Patches& self) { return view(self.eliminated_at); });
  m.attr("ON_SKELETON") = Patches::on_skeleton;
}

void bind_relations(nb::module_& m)
{
  nb::class_<Relations>(m, "Relations")
      .def(nb::init<const Cells&>(), nb::keep_alive<1, 2>())
      .def(
          "add",
          [](Relations& self, Integers<1> columns, int inner, In<2> rows, Array<std::int8_t, 1> roles,
             Array<std::int32_t, 1> cells, Array<std::int32_t, 2> dependents, Array<double, 3> K)
          {
            const Cells& all = self.cells();
            const Size k = rows.shape(0), count = all.count;
            require(int(rows.shape(1)) == all.width && within(span(columns), 0, all.width) && 0 < k
                    && int(k) <= inner && inner <= int(columns.size()) && roles.size() == all.unknowns
                    && cells.size() == count && dependents.size() == count * k
                    && K.size() == count * k * k);
            return self.add({span(columns), inner, span(rows)}, span(roles), cells.data(),
                            dependents.data(), K.data());
          },
          exact, exact, exact, exact, exact, exact, exact);
}

template <class T>
void bind_multifrontal(nb::module_& m, const char* name)
{
  using Solver = Multifrontal<T>;
  using Offsets = Array<std::int64_t, 1>;
  using Columns = Array<std::int32_t, 1>;
  nb::class_<Solver>(m, name)
      .def(
          "__init__",
          [](Solver* self, const Cells& cells, const Patches& patches, const Relations& relations,
             Integers<1> skeleton) { new (self) Solver(cells, patches, relations, span(skeleton)); },
          exact, exact, exact, exact, nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>(),
          nb::keep_alive<1, 4>())
      .def("factor_size", &Solver::factor_size)
      .def("work_size", &Solver::work_size)
      .def("flops", &Solver::flops)
      .def("negative_pivots", &Solver::negative_pivots)
      .def(
          "pattern",
          [](const Solver& self, bool upper, Offsets offsets, std::optional<Columns> columns)
          { self.pattern(upper, offsets.data(), columns ? columns->data() : nullptr); },
          exact, exact, nb::arg().noconvert().none())
      .def(
          "begin",
          [](Solver& self, bool cholesky, bool hermitian, bool upper,
             std::optional<Array<const T, 2>> phases, Array<T, 1> factors, Offsets offsets,
             Columns columns, Array<T, 1> values)
          {
            require(factors.size() == self.factor_size(cholesky) && columns.size() == values.size());
            self.begin(cholesky, hermitian, upper, phases ? phases->data() : nullptr, factors.data(),
                       offsets.data(), columns.data(), values.data());
          },
          exact, exact, exact, nb::arg().noconvert().none(), exact, exact, exact, exact)
      .def(
          "add_cells", [](Solver& self, Array<const T, 3> blocks)
          { return self.add_cells(blocks.data(), blocks.shape(0)); }, exact)
      .def(
          "forward",
          [](Solver& self, bool transpose, Array<const T, 2> b, Array<T, 2> skeleton)
          {
            require_skeleton(self, b, skeleton);
            self.forward(transpose, rows_of(b), b.shape(1), skeleton.data());
          },
          exact, exact, exact)
      .def(
          "backward",
          [](Solver& self, bool transpose, Array<const T, 2> skeleton, Array<T, 2> x)
          {
            require_skeleton(self, x, skeleton);
            self.backward(transpose, skeleton.data(), rows_of(x), x.shape(1));
          },
          exact, exact, exact)
      .attr("MOST_AT_ONCE") = sweeps::most<T>;
}

// `letter` starts the names of the routines for T, and `self_adjoint` those of a kind.
template <class T>
void load_blas(const std::string& letter, const std::string& self_adjoint)
{
  auto load = [&]<class Routine>(Routine& routine, const char* module, const std::string& name)
  {
    nb::object capsule = nb::module_::import_(module).attr("__pyx_capi__")[(letter + name).c_str()];
    routine = reinterpret_cast<Routine>(nb::cast<nb::capsule>(capsule).data());
  };
  using Routines = blas::Routines<T>;
  load(Routines::gemm, "scipy.linalg.cython_blas", "gemm");
  load(Routines::trsm, "scipy.linalg.cython_blas", "trsm");
  load(Routines::syrk, "scipy.linalg.cython_blas", "syrk");
  load(Routines::herk, "scipy.linalg.cython_blas", self_adjoint + "rk");
  load(Routines::getrf, "scipy.linalg.cython_lapack", "getrf");
  load(Routines::hetrf, "scipy.linalg.cython_lapack", self_adjoint + "trf");
}
} // namespace

NB_MODULE(_kernels, m)
{
  // Problems that live until the interpreter exits are no leak.
  nb::set_leak_warnings(false);
  load_blas<double>("d", "sy");
  load_blas<Complex>("z", "he");
  bind_cells(m);
  bind_arithmetic(m);
  bind_blocks(m);
  bind_patches(m);
  bind_relations(m);
  bind_multifrontal<double>(m, "Multifrontal");
  bind_multifrontal<Complex>(m, "ComplexMultifrontal");
}
