// Vectors of real or complex numbers, as wide as the target's registers.
#pragma once

#include <algorithm>
#include <cstring>

#ifdef __AVX2__
#include <immintrin.h>
#endif

#include "types.h"

namespace jaxinv {

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64, kVectorRegisters = 32;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32, kVectorRegisters = 16;
#elif defined(__aarch64__)
constexpr int kVectorBytes = 16, kVectorRegisters = 32;
#else
constexpr int kVectorBytes = 16, kVectorRegisters = 16;
#endif

template <class T>
constexpr Index kLanes = kVectorBytes / sizeof(T);

// `count`, rounded up to whole vectors.
template <class T>
constexpr Index padded(Index count) {
  return round_up(count, kLanes<T>);
}

// Complex numbers lie as they do in memory, with real and imaginary parts in turn.
template <class T>
struct Pack {
  typedef Real<T> Vector __attribute__((vector_size(kVectorBytes)));
  static constexpr int kParts = kVectorBytes / sizeof(Real<T>);
  static constexpr int kWords = sizeof(T) / 4;  // of 32 bits, in a lane

  Vector parts;

  static Pack load(const T* source) {
    Pack pack;
    std::memcpy(&pack.parts, source, kVectorBytes);
    return pack;
  }

  void store(T* target) const { std::memcpy(static_cast<void*>(target), &parts, kVectorBytes); }

  // At most `count` lanes, with zeros after them.
  static Pack load(const T* source, Index count) {
    if (count >= kLanes<T>) return load(source);
#if defined(__AVX512F__)
    return {Vector(_mm512_maskz_loadu_ps(first_lanes(count), source))};
#elif defined(__AVX2__)
    return {Vector(_mm256_maskload_ps(reinterpret_cast<const float*>(source), first_lanes(count)))};
#else
    T lanes[kLanes<T>] = {};
    for (Index lane = 0; lane < kLanes<T> - 1; ++lane) {
      lanes[lane] = lane < count ? source[lane] : 0;
    }
    return load(lanes);
#endif
  }

  void store(T* target, Index count) const {
    if (count >= kLanes<T>) return store(target);
#if defined(__AVX512F__)
    _mm512_mask_storeu_ps(target, first_lanes(count), __m512(parts));
#else
    T lanes[kLanes<T>];
    store(lanes);
    for (Index lane = 0; lane < kLanes<T> - 1; ++lane) {
      if (lane < count) target[lane] = lanes[lane];
    }
#endif
  }

  // The product with the imaginary unit. Real packs never need it.
  Pack times_i() const {
    if constexpr (kIsComplex<T>) {
      Vector swapped, signs;
      for (int part = 0; part < kParts; ++part) {
        swapped[part] = parts[part ^ 1];
        signs[part] = part % 2 ? 0.0 : -0.0;
      }
      using Bits = decltype(parts < 0);
      return {Vector(Bits(swapped) ^ Bits(signs))};
    } else {
      return *this;
    }
  }

  // Subtracts `scalar * x`. Many scalars can share one `x.times_i()`.
  void subtract_product(T scalar, Pack x, Pack x_times_i) {
    parts -= std::real(scalar) * x.parts;
    if constexpr (kIsComplex<T>) parts -= scalar.imag() * x_times_i.parts;
  }

  Pack scaled(T scalar) const {
    Pack product{std::real(scalar) * parts};
    if constexpr (kIsComplex<T>) product.parts += scalar.imag() * times_i().parts;
    return product;
  }

  // Of all parts, real and imaginary.
  Real<T> sum() const {
    Real<T> total = 0;
    for (int part = 0; part < kParts; ++part) total += parts[part];
    return total;
  }

  // The lanes of `before` up to `lane`, and those of `after` from there on.
  static Pack joined(Pack before, Index lane, Pack after) {
    Vector lanes;
    for (int part = 0; part < kParts; ++part) lanes[part] = part / (kIsComplex<T> ? 2 : 1);
    return {lanes < Real<T>(lane) ? before.parts : after.parts};
  }

 private:
#if defined(__AVX512F__)
  static __mmask16 first_lanes(Index count) { return (1u << (count * kWords)) - 1; }
#elif defined(__AVX2__)
  static __m256i first_lanes(Index count) {
    return _mm256_cmpgt_epi32(_mm256_set1_epi32(count * kWords),
                              _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7));
  }
#endif
};

// Spreads consecutive numbers over chosen lanes, and leaves zeros in the others.
template <class T>
class Expansion {
 public:
  // The next number goes to `lane`, which lies after those chosen so far.
  void choose(Index lane) {
#if defined(__AVX512F__)
    mask_ |= ((1u << kWords) - 1) << (lane * kWords);
#else
    for (int word = 0; word < kWords; ++word) {
      sources_[lane * kWords + word] = taken_++;
      masks_[lane * kWords + word] = -1;
    }
#endif
  }

  // Reads a whole vector at `source`.
  Pack<T> load(const T* source) const {
    using Vector = typename Pack<T>::Vector;
    const Vector parts = Pack<T>::load(source).parts;
#if defined(__AVX512F__)
    return {Vector(_mm512_maskz_expand_ps(mask_, __m512(parts)))};
#elif defined(__AVX2__)
    return {Vector(Words(_mm256_permutevar8x32_ps(__m256(parts), __m256i(sources_))) & masks_)};
#else
    Words words;
    for (int word = 0; word < kVectorBytes / 4; ++word) words[word] = Words(parts)[sources_[word]];
    return {Vector(words & masks_)};
#endif
  }

 private:
  static constexpr int kWords = Pack<T>::kWords;
#if defined(__AVX512F__)
  __mmask16 mask_ = 0;
#else
  typedef std::int32_t Words __attribute__((vector_size(kVectorBytes)));
  Words sources_{}, masks_{};
  int taken_ = 0;
#endif
};

// Starts to load the first few cache lines of an array that no stream of accesses leads to.
template <class T>
void prefetch(const T* array, Index count) {
  const Index bytes = std::min<Index>(count * sizeof(T), 8192);
  for (Index i = 0; i < bytes; i += 64) {
    __builtin_prefetch(reinterpret_cast<const char*>(array) + i);
  }
}

// Rows in workspace are padded to whole vectors. Those in XLA's arrays are not.

template <class T>
void clear_row(T* row, Index count) {
  for (Index j = 0; j < count; j += kLanes<T>) Pack<T>{}.store(row + j);
}

template <class T>
void load_row(T* padded_row, const T* source, Index count) {
  for (Index j = 0; j < count; j += kLanes<T>) {
    Pack<T>::load(source + j, count - j).store(padded_row + j);
  }
}

template <class T>
void store_row(T* target, const T* padded_row, Index count) {
  for (Index j = 0; j < count; j += kLanes<T>) {
    Pack<T>::load(padded_row + j).store(target + j, count - j);
  }
}

// NaN is not zero.
template <class T>
bool has_nonzero(const T* row, Index count) {
  decltype(Pack<T>{}.parts != 0) found{};
  for (Index j = 0; j < count; j += kLanes<T>) {
    found |= Pack<T>::load(row + j, count - j).parts != 0;
  }
#if defined(__AVX512F__)
  return _mm512_test_epi32_mask(__m512i(found), __m512i(found));
#else
  bool any = false;
  for (int part = 0; part < Pack<T>::kParts; ++part) any |= found[part] != 0;
  return any;
#endif
}

template <class T>
void add_row(T* padded_row, const T* other, Index count) {
  for (Index j = 0; j < count; j += kLanes<T>) {
    Pack<T>{Pack<T>::load(padded_row + j).parts + Pack<T>::load(other + j).parts}.store(padded_row +
                                                                                        j);
  }
}

}  // namespace jaxinv
