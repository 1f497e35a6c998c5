// Scalars, and views of arrays that own nothing.
#pragma once

#include <cmath>
#include <complex>
#include <cstddef>
#include <cstdint>
#include <type_traits>

namespace jaxinv {

using Index = std::ptrdiff_t;

template <class T>
using Real = decltype(std::real(T{}));

template <class T>
constexpr bool kIsComplex = !std::is_same_v<T, Real<T>>;

#define JAXINV_FOR_EACH_SCALAR(X) X(float) X(double) X(std::complex<float>) X(std::complex<double>)

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }

// |re| + |im|, which ranks pivots well enough and takes no root.
template <class T>
Real<T> magnitude(T x) {
  if constexpr (kIsComplex<T>) {
    return std::abs(x.real()) + std::abs(x.imag());
  } else {
    return std::abs(x);
  }
}

template <class T>
T reciprocal(T x) {
  if constexpr (kIsComplex<T>) {
    const Real<T> scale = 1 / magnitude(x);  // keeps the squares in range
    x *= scale;
    return std::conj(x) * (scale / (x.real() * x.real() + x.imag() * x.imag()));
  } else {
    return 1 / x;
  }
}

// The power of two nearest below `x`, or 1 if there is none. Scaling by it rounds nothing.
template <class R>
R binary_scale(R x) {
  return std::isnormal(x) && std::isnormal(1 / x) ? std::ldexp(R{1}, std::ilogb(x)) : R{1};
}

template <class T>
struct Span {
  T* data = nullptr;
  Index size = 0;

  T& operator[](Index i) const { return data[i]; }
  T* begin() const { return data; }
  T* end() const { return data + size; }
};

// A matrix whose rows are contiguous.
template <class T>
struct Rows {
  T* data = nullptr;
  Index stride = 0;

  T* operator[](Index row) const { return data + row * stride; }
  Rows from(Index row, Index column = 0) const { return {data + row * stride + column, stride}; }
  Rows reversed(Index rows) const { return {data + (rows - 1) * stride, -stride}; }
  Rows<const T> read_only() const { return {data, stride}; }
};

// A matrix that is read an entry at a time, so that it can be transposed or reversed for free.
template <class T>
struct Strided {
  const T* data;
  Index row_stride;
  Index column_stride = 1;

  const T& operator()(Index row, Index column) const {
    return data[row * row_stride + column * column_stride];
  }
  Strided from(Index row, Index column) const {
    return {data + row * row_stride + column * column_stride, row_stride, column_stride};
  }
  Strided transposed() const { return {data, column_stride, row_stride}; }
  Strided reversed(Index size) const {
    return {&(*this)(size - 1, size - 1), -row_stride, -column_stride};
  }
};

}  // namespace jaxinv
