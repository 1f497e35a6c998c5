// What the library exports: XLA's handlers, and the analysis for Python.
#include <cstdio>
#include <string_view>

#include "call.h"
#include "cg.h"
#include "pivoting.h"
#include "refine.h"

namespace jaxinv {
namespace {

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
  bool accepts_rounding;
  std::string_view on_failure, message;
};

// Takes b, calls `solve(team, equations, tolerances)`, and gives the arrays of a `Solution`.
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

  const Tolerances tolerances{settings.aim, settings.acceptable, settings.max_steps,
                              settings.accepts_rounding};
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
  for (const StencilLayout& level : coarsening.levels) {
    hierarchy.levels.push_back(next_stencil<Float>(call, level));
  }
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

// (each level's coefficients..., the coarsest inverse, rows b) → a V-cycle of each row
ffi::Error cycle_handler(ffi::ThreadPool pool, ffi::RemainingArgs arguments,
                         ffi::RemainingRets results, Words stencil, Words aggregates) {
  return guarded([&] {
    Call call(arguments, results);
    const StencilLayout layout = StencilLayout::decode(span(stencil));
    const auto hierarchy = next_hierarchy<const float>(call, {layout, span(aggregates)});
    const Span<const float> b = call.read<float>(0);
    run_cycles(borrow_threads(pool, b.size), hierarchy, b.size / layout.grid.size(), b.data,
               call.next<float>(b.size));
  });
}

auto bind() { return ffi::Ffi::Bind().Ctx<ffi::ThreadPool>().RemainingArgs().RemainingRets(); }

}  // namespace
}  // namespace jaxinv

XLA_FFI_REGISTER_STRUCT_ATTR_DECODING(jaxinv::Settings, StructMember<double>("aim"),
                                      StructMember<double>("acceptable"),
                                      StructMember<std::int64_t>("max_steps"),
                                      StructMember<bool>("accepts_rounding"),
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

XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxinv_cycle, jaxinv::cycle_handler,
    jaxinv::bind().Attr<jaxinv::Words>("stencil").Attr<jaxinv::Words>("aggregates"));

// Writes a pattern's `Cost` and returns 0, or writes a message and returns its XLA error code.
extern "C" int jaxinv_analyze(const std::int32_t* words, std::int64_t count, double most_scalars,
                              jaxinv::Cost* cost, char* message, std::size_t room) {
  const xla::ffi::Error error =
      jaxinv::guarded([&] { *cost = jaxinv::analyze({words, count}, {}, most_scalars)->cost; });
  std::snprintf(message, room, "%s", error.message().c_str());
  return static_cast<int>(error.errc().value_or(xla::ffi::ErrorCode::kOk));
}

#pragma GCC visibility pop
