// XLA's handlers, which check the type and size of every array, and the analysis for Python.
#include <cstdio>
#include <string_view>

#include "cg.h"
#include "memory.h"
#include "pivoting.h"
#include "refine.h"
#include "xla/ffi/api/ffi.h"

namespace jaxinv {
namespace {

namespace ffi = xla::ffi;
using Words = ffi::Span<const std::int32_t>;

// Below this many unknowns times columns, waking a thread takes longer than it saves.
constexpr Index kSharedSize = 2000;
constexpr Index kSizePerThread = 4000;

struct NotConverged : std::runtime_error {
  using std::runtime_error::runtime_error;
};

template <class Body>
ffi::Error guarded(const Body& body) {
  try {
    body();
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted, "jaxinv's solver ran out of memory."};
  } catch (const NotConverged& error) {
    return {ffi::ErrorCode::kFailedPrecondition, error.what()};
  } catch (const std::exception& error) {
    return ffi::Error::InvalidArgument(error.what());
  }
}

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

Team borrow_threads(ffi::ThreadPool& pool, Index size) {
  const Index threads =
      size < kSharedSize ? 1 : std::min<Index>(pool.num_threads(), 2 + size / kSizePerThread);
  return Team(threads, [&](std::function<void()> task) { pool.Schedule(std::move(task)); });
}

Span<const std::int32_t> span(Words words) {
  return {words.begin(), static_cast<Index>(words.size())};
}

// What `AbstractSolver` is told.
struct Settings {
  double aim, acceptable;
  std::int64_t max_steps;
  std::string_view on_failure, message;
};

// Takes b, and gives the four arrays of a `Solution`. `solve(team, equations, tolerances)` does the
// work.
template <class T, class Solve>
void solve_columns(ffi::ThreadPool& pool, Call& call, Index size, const Settings& settings,
                   const Solve& solve) {
  const Span<const T> b = call.read<T>(0);
  const Index count = b.size / size;
  const Rows<T> x{call.write<T>(size * count).data, count};
  const Span<bool> converged = call.write<bool>(count);
  const Span<Real<T>> residuals = call.write<Real<T>>(count);
  const Span<std::int32_t> steps = call.write<std::int32_t>(count);
  if (count == 0) return;

  const Tolerances tolerances{settings.aim, settings.acceptable, settings.max_steps};
  std::vector<Convergence> columns(count);
  solve(borrow_threads(pool, b.size), Equations<T>{{b.data, count}, x, {columns.data(), count}},
        tolerances);
  for (Index j = 0; j < count; ++j) {
    converged[j] = columns[j].converged(tolerances);
    residuals[j] = columns[j].residual;
    steps[j] = columns[j].steps;
    if (converged[j] || settings.on_failure == "accept") continue;
    if (settings.on_failure == "raise") throw NotConverged(std::string(settings.message));
    for (Index i = 0; i < size; ++i) x[i][j] = std::numeric_limits<Real<T>>::quiet_NaN();
  }
}

// (pattern, values) → (delayed, factors, swaps)
ffi::Error factorize_handler(ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                             ffi::RemainingRets results) {
  return guarded([&] {
    Call call(arguments, results);
    const Span<const std::int32_t> pattern = call.read<std::int32_t>(0);
    const auto analysis = analyze(pattern);
    with_any_scalar(call.peek(), [&](auto scalar) {
      using T = decltype(scalar);
      const Span<bool> delayed = call.write<bool>(analysis->cost.fronts);
      const Span<T> factors = call.write_raw<T>(analysis->cost.factors);
      factorize_stably(borrow_threads(pool, analysis->size), pattern,
                       call.next<const T>(analysis->value_count), factors,
                       call.next<std::int32_t>(analysis->size), delayed);
    });
  });
}

// (pattern, delayed, values, factors, swaps, b) → a solution
ffi::Error substitute_handler(ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                              ffi::RemainingRets results, Settings settings, bool transposed) {
  return guarded([&] {
    Call call(arguments, results);
    const Span<const std::int32_t> pattern = call.read<std::int32_t>(0);
    const auto analysis = analyze(pattern, call.read<bool>(0));
    with_any_scalar(call.peek(), [&](auto scalar) {
      using T = decltype(scalar);
      const Factorized<T> matrix{*analysis, call.next<const T>(analysis->value_count),
                                 call.read_raw<T>(analysis->cost.factors),
                                 call.next<const std::int32_t>(analysis->size), transposed};
      solve_columns<T>(
          pool, call, analysis->size, settings,
          [&](const Team& team, const auto&... rest) { solve_direct(team, matrix, rest...); });
    });
  });
}

template <class T>
Stencil<T> next_stencil(Call& call, const StencilLayout& layout) {
  Stencil<T> stencil{layout, std::vector<T*>(layout.offsets.size())};
  for (T*& array : stencil.coefficients) array = call.next<T>(layout.grid.size());
  return stencil;
}

template <class Float>
Hierarchy<Float> next_hierarchy(Call& call, const Coarsening& coarsening) {
  Hierarchy<Float> hierarchy{{}, coarsening.aggregates, nullptr};
  for (const StencilLayout& level : coarsening.levels)
    hierarchy.levels.push_back(next_stencil<Float>(call, level));
  const Index coarsest = coarsening.levels.back().grid.size();
  hierarchy.coarsest_inverse = call.next<Float>(coarsest * coarsest);
  return hierarchy;
}

// (coefficients...) → (each level's coefficients..., the coarsest inverse, the scale)
ffi::Error coarsen_handler(ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                           ffi::RemainingRets results, Words stencil, Words aggregates,
                           ffi::Span<const float> shortening) {
  return guarded([&] {
    Call call(arguments, results);
    const StencilLayout layout = StencilLayout::decode(span(stencil));
    with_type<float, double>(call.peek(), [&](auto scalar) {
      using T = decltype(scalar);
      const Hierarchy<float> hierarchy = next_hierarchy<float>(call, {layout, span(aggregates)});
      *call.next<T>(1) = build_hierarchy(
          borrow_threads(pool, layout.grid.size() / 8), next_stencil<const T>(call, layout),
          {shortening.begin(), static_cast<Index>(shortening.size())}, hierarchy);
    });
  });
}

// (coefficients..., the results of `coarsen`..., b) → a solution
ffi::Error cg_handler(ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                      ffi::RemainingRets results, Settings settings, Words stencil,
                      Words aggregates) {
  return guarded([&] {
    Call call(arguments, results);
    const StencilLayout layout = StencilLayout::decode(span(stencil));
    with_type<float, double>(call.peek(), [&](auto scalar) {
      using T = decltype(scalar);
      const Stencil<const T> matrix = next_stencil<const T>(call, layout);
      const auto hierarchy = next_hierarchy<const float>(call, {layout, span(aggregates)});
      const T scale = *call.next<const T>(1);
      solve_columns<T>(pool, call, layout.grid.size(), settings,
                       [&](const Team& team, const auto&... rest) {
                         solve_multigrid(team, matrix, hierarchy, scale, rest...);
                       });
    });
  });
}

auto bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets(); }

}  // namespace
}  // namespace jaxinv

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(jaxinv::Settings, StructMember<double>("aim"),
                                      StructMember<double>("acceptable"),
                                      StructMember<std::int64_t>("max_steps"),
                                      StructMember<std::string_view>("on_failure"),
                                      StructMember<std::string_view>("message"));

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxinv_factorize, jaxinv::factorize_handler, jaxinv::bind());
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxinv_substitute, jaxinv::substitute_handler,
    jaxinv::bind().Attr<jaxinv::Settings>("settings").Attr<bool>("transposed"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxinv_coarsen, jaxinv::coarsen_handler,
                              jaxinv::bind()
                                  .Attr<jaxinv::Words>("stencil")
                                  .Attr<jaxinv::Words>("aggregates")
                                  .Attr<xla::ffi::Span<const float>>("shortening"));
XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxinv_cg, jaxinv::cg_handler,
                              jaxinv::bind()
                                  .Attr<jaxinv::Settings>("settings")
                                  .Attr<jaxinv::Words>("stencil")
                                  .Attr<jaxinv::Words>("aggregates"));

// Writes a pattern's `Cost` and returns 0, or writes a message and returns its XLA error code.
extern "C" int jaxinv_analyze(const std::int32_t* words, std::int64_t count, double most_scalars,
                              jaxinv::Cost* cost, char* message, std::size_t room) {
  const xla::ffi::Error error =
      jaxinv::guarded([&] { *cost = jaxinv::analyze({words, count}, {}, most_scalars)->cost; });
  std::snprintf(message, room, "%s", error.message().c_str());
  return static_cast<int>(error.errc().value_or(xla::ffi::ErrorCode::kOk));
}

#pragma GCC visibility pop
