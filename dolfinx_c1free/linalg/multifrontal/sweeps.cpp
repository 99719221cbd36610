#include "sweeps.h"

#include "../kernels/blas.h"
#include "fronts.h"

namespace c1free::sweeps
{
namespace
{
// Doubles between the factors being read and those being fetched.
constexpr int lead = 512;

// Substitution waits on memory. This is a hint only, so it may reach past an array's ends.
inline void prefetch([[maybe_unused]] const void* address)
{
#if defined(__GNUC__)
  __builtin_prefetch(address);
#endif
}

C1FREE_SIMD void forward_one(const double* factors, int n, int k, double* __restrict x)
{
  for (int j = 0; j < k; factors += n - j, ++j)
  {
    const double *column = factors - j, pivot = x[j] *= factors[0];
    int i = j + 1;
    // Aligning with x lets each load take the previous column's store whole.
    for (; i < n && i % lanes; ++i)
      x[i] -= pivot * column[i];
    prefetch(factors + lead);
    for (; i + lanes <= n; i += lanes)
    {
      prefetch(column + i + lead);
#pragma omp simd
      for (int lane = 0; lane < lanes; ++lane)
        x[i + lane] -= pivot * column[i + lane];
    }
    prefetch(column + i + lead);
    for (; i < n; ++i)
      x[i] -= pivot * column[i];
  }
}

// Columns are read from the bottom up, so that the factors are one descending stream.
C1FREE_SIMD void backward_one(const double* factors, int n, int k, double* __restrict x)
{
  factors += fronts::factor_size(n, k);
  for (int j = k - 1; j >= 0; --j)
  {
    factors -= n - j;
    const double* column = factors - j;
    double sums[lanes] = {};
    int i = n;
    for (; i - lanes > j; i -= lanes)
    {
      prefetch(column + i - lead);
#pragma omp simd
      for (int lane = 0; lane < lanes; ++lane)
        sums[lane] += column[i - lanes + lane] * x[i - lanes + lane];
    }
    prefetch(column + i - lead);
    double sum = ((sums[0] + sums[4]) + (sums[1] + sums[5]))
                 + ((sums[2] + sums[6]) + (sums[3] + sums[7]));
    while (--i > j)
      sum += column[i] * x[i];
    x[j] = (x[j] - sum) * factors[0];
  }
}

// L doubles in a register. With plain loops, GCC keeps a panel's sums in memory.
template <int L>
struct Register
{
  typedef double type __attribute__((vector_size(8 * L), aligned(8), may_alias));
};

// Of a register of complex numbers, their products with i.
template <int L, class Vector>
C1FREE_INLINE void turn(const Vector& x, Vector& turned)
{
  if constexpr (L == 4)
    turned = Vector{x[1], x[0], x[3], x[2]} * Vector{-1, 1, -1, 1};
  else
    turned = Vector{x[1], x[0], x[3], x[2], x[5], x[4], x[7], x[6]}
             * Vector{-1, 1, -1, 1, -1, 1, -1, 1};
}

// y −= a x, for registers of real or of complex numbers.
template <int L, class T>
C1FREE_INLINE void subtract(typename Register<L>::type& y, const T& a,
                            const typename Register<L>::type& x)
{
  y -= std::real(a) * x;
  if constexpr (is_complex<T>)
  {
    typename Register<L>::type turned;
    turn<L>(x, turned);
    y -= a.imag() * turned;
  }
}

template <int L, class T>
C1FREE_INLINE void scale(typename Register<L>::type& x, const T& a)
{
  if constexpr (is_complex<T>)
  {
    typename Register<L>::type turned;
    turn<L>(x, turned);
    x = a.real() * x + a.imag() * turned;
  }
  else
    x *= a;
}

C1FREE_SIMD void forward_one(const Complex* factors, int n, int k, Complex* x)
{
  using Two = Register<4>::type;
  for (int j = 0; j < k; factors += n - j, ++j)
  {
    const Complex *column = factors - j, pivot = x[j] = times(x[j], factors[0]);
    int i = j + 1;
    if (i < n && i % 2)
      x[i] -= times(pivot, column[i]), ++i;
    for (; i + 2 <= n; i += 2)
    {
      prefetch(column + i + lead / 2);
      subtract<4>(*reinterpret_cast<Two*>(x + i), pivot, *reinterpret_cast<const Two*>(column + i));
    }
    if (i < n)
      x[i] -= times(pivot, column[i]);
  }
}

C1FREE_SIMD void backward_one(const Complex* factors, int n, int k, Complex* x)
{
  using Two = Register<4>::type;
  factors += fronts::factor_size(n, k);
  for (int j = k - 1; j >= 0; --j)
  {
    factors -= n - j;
    const Complex* column = factors - j;
    Two like = {}, unlike = {}; // products of real with real parts, and with imaginary ones
    int i = n;
    for (; i - 2 > j; i -= 2)
    {
      prefetch(column + i - lead / 2);
      const Two a = *reinterpret_cast<const Two*>(column + i - 2);
      const Two b = *reinterpret_cast<const Two*>(x + i - 2);
      like += a * b, unlike += a * Two{b[1], b[0], b[3], b[2]};
    }
    Complex sum((like[0] + like[2]) - (like[1] + like[3]),
                (unlike[0] + unlike[2]) + (unlike[1] + unlike[3]));
    if (--i > j)
      sum += times(column[i], x[i]);
    x[j] = times(x[j] - sum, factors[0]);
  }
}

// Columns j to j + B of a factor, against N registers of the W doubles that an unknown has for
// its right-hand sides. Their pivots stay in registers while the rows below pass once.
template <class T, int W, int L, int N, int B>
struct Panel
{
  using Vector = typename Register<L>::type;
  const T* columns[B];
  List rows;
  int j;

  C1FREE_INLINE Panel(const T* factor, List rows, int j) : rows(rows), j(j)
  {
    for (int b = 0; b < B; ++b)
      columns[b] = factor + fronts::factor_size(rows.size(), j + b) - (j + b);
  }

  C1FREE_INLINE Vector* row(double* x, Size i) const
  {
    return reinterpret_cast<Vector*>(x + Size(rows[i]) * W);
  }

  C1FREE_INLINE void forward(double* x) const
  {
    Vector pivots[B][N];
    C1FREE_UNROLL for (int b = 0; b < B; ++b)
      C1FREE_UNROLL for (int n = 0; n < N; ++n)
      {
        Vector value = row(x, j + b)[n];
        C1FREE_UNROLL for (int a = 0; a < b; ++a)
          subtract<L>(value, columns[a][j + b], pivots[a][n]);
        scale<L>(value, columns[b][j + b]);
        row(x, j + b)[n] = pivots[b][n] = value;
      }
    const T* ahead = columns[B - 1] + rows.size() + lead;
    for (Size i = j + B; i < rows.size(); ++i, ahead += B)
    {
      prefetch(ahead);
      Vector *below = row(x, i), values[N];
      C1FREE_UNROLL for (int n = 0; n < N; ++n)
        values[n] = below[n];
      C1FREE_UNROLL for (int b = 0; b < B; ++b)
        C1FREE_UNROLL for (int n = 0; n < N; ++n)
          subtract<L>(values[n], columns[b][i], pivots[b][n]);
      C1FREE_UNROLL for (int n = 0; n < N; ++n)
        below[n] = values[n];
    }
  }

  C1FREE_INLINE void backward(double* x) const
  {
    Vector sums[B][N];
    C1FREE_UNROLL for (int b = 0; b < B; ++b)
      C1FREE_UNROLL for (int n = 0; n < N; ++n)
        sums[b][n] = row(x, j + b)[n];
    const T* ahead = columns[0] + j - lead;
    for (Size i = j + B; i < rows.size(); ++i, ahead -= B)
    {
      prefetch(ahead);
      const Vector* below = row(x, i);
      C1FREE_UNROLL for (int b = 0; b < B; ++b)
        C1FREE_UNROLL for (int n = 0; n < N; ++n)
          subtract<L>(sums[b][n], columns[b][i], below[n]);
    }
    C1FREE_UNROLL for (int b = B - 1; b >= 0; --b)
      C1FREE_UNROLL for (int n = 0; n < N; ++n)
      {
        C1FREE_UNROLL for (int a = b + 1; a < B; ++a)
          subtract<L>(sums[b][n], columns[b][j + a], sums[a][n]);
        scale<L>(sums[b][n], columns[b][j + b]);
        row(x, j + b)[n] = sums[b][n];
      }
  }

  // The panel is in cache for all but the first of these passes.
  template <bool Forward>
  C1FREE_INLINE void sweep(double* x) const
  {
    for (int first = 0; first < W; first += N * L)
      Forward ? forward(x + first) : backward(x + first);
  }
};

// Columns j to k, in panels of B and then in narrower ones.
template <bool Forward, int W, int L, int N, int B, class T>
C1FREE_INLINE void panels(const T* factor, List rows, int j, int k, double* x)
{
  const int whole = k - (k - j) % B;
  if constexpr (Forward)
    for (int first = j; first < whole; first += B)
      Panel<T, W, L, N, B>(factor, rows, first).template sweep<true>(x);
  if constexpr (B > 1)
    panels<Forward, W, L, N, (B + 1) / 2>(factor, rows, whole, k, x);
  if constexpr (!Forward)
    for (int first = whole - B; first >= j; first -= B)
      Panel<T, W, L, N, B>(factor, rows, first).template sweep<false>(x);
}

// A panel fills half of AVX-512's 32 registers, or 12 of the 16 that AVX2 has. Going forward, a
// complex pivot takes two, as its product with i is kept.
template <bool Forward, int W, class T>
C1FREE_SIMD void sweep_block(const T* factor, List rows, int k, double* x)
{
  constexpr int each = Forward && is_complex<T> ? 2 : 1;
  if (C1FREE_HAS_AVX512)
    panels<Forward, W, 8, W / 8, (W == most<double> ? 4 : 8) / each>(factor, rows, 0, k, x);
  else
    panels<Forward, W, 4, 2, is_complex<T> ? 4 / each : 6>(factor, rows, 0, k, x);
}

template <bool Forward, class T>
void sweep_many(const T* factor, List rows, int k, int width, T* values)
{
  double* x = reinterpret_cast<double*>(values);
  if (width == most<T> / 4)
    sweep_block<Forward, 8>(factor, rows, k, x);
  else if (width == most<T> / 2)
    sweep_block<Forward, 16>(factor, rows, k, x);
  else
    sweep_block<Forward, 32>(factor, rows, k, x);
}
} // namespace

template <class T>
void forward(const T* factor, List rows, int k, int width, T* x, T* local)
{
  if (width > 1)
    return sweep_many<true>(factor, rows, k, width, x);
  for (Size i = 0; i < rows.size(); ++i)
    local[i] = x[rows[i]];
  forward_one(factor, rows.size(), k, local);
  for (Size i = 0; i < rows.size(); ++i)
    x[rows[i]] = local[i];
}

template <class T>
void backward(const T* factor, List rows, int k, int width, T* x, T* local)
{
  if (width > 1)
    return sweep_many<false>(factor, rows, k, width, x);
  for (Size i = 0; i < rows.size(); ++i)
    local[i] = x[rows[i]];
  backward_one(factor, rows.size(), k, local);
  for (int i = 0; i < k; ++i)
    x[rows[i]] = local[i];
}

template void forward(const double*, List, int, int, double*, double*);
template void forward(const Complex*, List, int, int, Complex*, Complex*);
template void backward(const double*, List, int, int, double*, double*);
template void backward(const Complex*, List, int, int, Complex*, Complex*);
} // namespace c1free::sweeps
