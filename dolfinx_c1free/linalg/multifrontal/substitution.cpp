// The multifrontal solver's passes over its factors, from the leaves and then from the roots.
#include <algorithm>
#include <numeric>
#include <stdexcept>

#include "multifrontal.h"
#include "sweeps.h"

namespace c1free
{
template <class T>
void Multifrontal<T>::swap_rows(const Front& front, int pivot)
{
  T* rows = &_work[Size(front.first) * _width];
  if (const Size other = _swaps[front.first + pivot] - 1; int(other) != pivot)
    std::swap_ranges(rows + other * _width, rows + (other + 1) * _width, rows + pivot * _width);
}

// The sweeps know Lᵀ alone, and Lᴴ x = y is Lᵀ x̄ = ȳ.
template <class T>
void Multifrontal<T>::conjugate_work()
{
  if (is_complex<T> && _cholesky && _hermitian)
    for (Size i = 0; i < Size(_active) * _width; ++i)
      _work[i] = conjugate(_work[i]);
}

template <class T>
void Multifrontal<T>::load_masters(Stack<const T> b)
{
  std::vector<T> sums;
  for (const auto& [dependents, masters, E] : _relations.all())
    for (int r = 0; r < b.count; ++r)
    {
      sums.assign(masters.size(), T());
      for (Size a = 0, m = masters.size(); a < dependents.size(); ++a)
        for (Size j = 0; j < m; ++j)
          sums[j] += E[a * m + j] * b[r][dependents[a]];
      for (Size j = 0; j < masters.size(); ++j)
        _work[Size(_position[masters[j]]) * _width + r] += sums[j];
    }
}

template <class T>
void Multifrontal<T>::find_dependents(Stack<T> x) const
{
  std::vector<T> values;
  for (const auto& [dependents, masters, E] : _relations.all())
    for (int r = 0; r < x.count; ++r)
    {
      values.clear();
      for (int dof : masters)
        values.push_back(_work[Size(_position[dof]) * _width + r]);
      for (Size a = 0; a < dependents.size(); ++a)
        x[r][dependents[a]]
            = std::transform_reduce(values.begin(), values.end(), E.data() + a * values.size(), T());
    }
}

template <class T>
void Multifrontal<T>::forward(bool transpose, Stack<const T> b, Size owned, T* skeleton)
{
  // Fresh pages would cost a third as much as the sweeps, so the space is kept.
  if (const int width = sweeps::padded<T>(b.count); width != _width)
  {
    _work.reset(), _width = 0;
    _work = work_space<T>(Size(_active) * width), _width = width;
  }
  _count = b.count;
  const Size count = _count, width = _width;
  T* work = _work.get();
  for (Size dof = 0; dof < owned; ++dof)
    if (const int index = _position[dof]; index >= 0 && index < _eliminated)
    {
      if (width == 1)
        work[index] = b[0][dof];
      else
        for (Size r = 0; r < width; ++r)
          work[index * width + r] = r < count ? b[r][dof] : T();
    }
  std::fill(work + _eliminated * width, work + _active * width, 0.0);
  load_masters(b);

  std::vector<T> local(_largest);
  for (Size id = 0; id < _fronts.size(); ++id)
    if (const Front& front = _fronts[id]; front.pivots)
    {
      if (!_cholesky && !transpose)
        for (int j = 0; j < front.pivots; ++j)
          swap_rows(front, j);
      sweeps::forward(factor(front, transpose), indices(id), front.pivots, width, work, local.data());
    }
  for (Size i = 0; i < skeleton_size(); ++i)
    std::copy_n(work + (_eliminated + i) * width, count, skeleton + i * count);
}

template <class T>
void Multifrontal<T>::backward(bool transpose, const T* skeleton, Stack<T> x, Size owned)
{
  if (x.count != _count)
    throw std::invalid_argument("backward must follow forward");
  const Size count = _count, width = _width;
  T* work = _work.get();
  for (Size i = 0; i < skeleton_size(); ++i)
    std::copy_n(skeleton + i * count, count, work + (_eliminated + i) * width);

  conjugate_work();
  std::vector<T> local(_largest);
  for (Size id = _fronts.size(); id--;)
    if (const Front& front = _fronts[id]; front.pivots)
    {
      sweeps::backward(factor(front, !transpose), indices(id), front.pivots, width, work,
                       local.data());
      if (!_cholesky && transpose)
        for (int j = front.pivots; j--;)
          swap_rows(front, j);
    }
  conjugate_work();

  // A strip of rows stays in cache while it is dealt out.
  constexpr Size strip = 64;
  for (Size begin = 0; begin < owned; begin += strip)
    for (Size r = 0; r < count; ++r)
      for (Size dof = begin; dof < std::min(begin + strip, owned); ++dof)
        x[r][dof] = _position[dof] < 0 ? T() : work[_position[dof] * width + r];
  find_dependents(x);
  _count = 0;
}

template void Multifrontal<double>::forward(bool, Stack<const double>, Size, double*);
template void Multifrontal<Complex>::forward(bool, Stack<const Complex>, Size, Complex*);
template void Multifrontal<double>::backward(bool, const double*, Stack<double>, Size);
template void Multifrontal<Complex>::backward(bool, const Complex*, Stack<Complex>, Size);
} // namespace c1free
