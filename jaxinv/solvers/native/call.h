// The arrays of a call from XLA, each checked for its type and size.
#pragma once

#include <stdexcept>

#include "memory.h"
#include "xla/ffi/api/ffi.h"

namespace jaxinv {

namespace ffi = xla::ffi;

template <class T>
constexpr ffi::DataType kDataType = std::is_same_v<T, bool>                  ? ffi::PRED
                                    : std::is_same_v<T, std::int32_t>        ? ffi::S32
                                    : std::is_same_v<T, std::int64_t>        ? ffi::S64
                                    : std::is_same_v<T, float>               ? ffi::F32
                                    : std::is_same_v<T, double>              ? ffi::F64
                                    : std::is_same_v<T, std::complex<float>> ? ffi::C64
                                                                             : ffi::C128;

// Calls `body(T{})` for the one of the types that the array holds.
template <class... T, class Body>
void with_type(const ffi::AnyBuffer& array, const Body& body) {
  if (!((array.element_type() == kDataType<T> && (body(T{}), true)) || ...)) {
    throw std::invalid_argument("The solver does not work in this floating-point type.");
  }
}

template <class Body>
void with_any_scalar(const ffi::AnyBuffer& array, const Body& body) {
  with_type<float, double, std::complex<float>, std::complex<double>>(array, body);
}

template <class T>
using Word = std::conditional_t<sizeof(Real<T>) == 4, std::int32_t, std::int64_t>;
template <class T>
constexpr Index kWords = kIsComplex<T> ? 2 : 1;

// A call's arguments and results, each in their order.
class Call {
 public:
  Call(ffi::RemainingArgs arguments, ffi::RemainingRets results)
      : arguments_(arguments), results_(results) {}

  ffi::AnyBuffer peek() const { return present(arguments_.get<ffi::AnyBuffer>(read_)); }

  template <class T>
  Span<const T> read(Index least) {
    const Span<T> array = checked<T>(peek(), least);
    ++read_;
    return {array.data, array.size};
  }

  template <class T>
  Span<T> write(Index least) {
    const Span<T> array = checked<T>(*present(results_.get<ffi::AnyBuffer>(written_++)), least);
    prefer_huge_pages(array.data, array.size * sizeof(T));
    return array;
  }

  // The next argument if T is const, and the next result if it is not.
  template <class T>
  T* next(Index least) {
    if constexpr (std::is_const_v<T>) {
      return read<std::remove_const_t<T>>(least).data;
    } else {
      return write<T>(least).data;
    }
  }

  // The next result, which holds the bits of T in integers.
  template <class T>
  Span<T> write_raw(Index least) {
    const Span<Word<T>> words = write<Word<T>>(least * kWords<T>);
    return {reinterpret_cast<T*>(words.data), words.size / kWords<T>};
  }

  template <class T>
  const T* read_raw(Index least) {
    return reinterpret_cast<const T*>(read<Word<T>>(least * kWords<T>).data);
  }

 private:
  template <class Value>
  static Value present(const ffi::ErrorOr<Value>& found) {
    if (!found.has_value()) throw std::invalid_argument("A kernel got too few arrays.");
    return *found;
  }

  template <class T>
  static Span<T> checked(const ffi::AnyBuffer& array, Index least) {
    const Index size = array.element_count();
    if (array.element_type() != kDataType<T> || size < least) {
      throw std::invalid_argument("A kernel got an array of the wrong type or size.");
    }
    return {static_cast<T*>(array.untyped_data()), size};
  }

  ffi::RemainingArgs arguments_;
  ffi::RemainingRets results_;
  std::size_t read_ = 0, written_ = 0;
};

}  // namespace jaxinv
