// Parallel loops on borrowed threads.
#pragma once

#include <algorithm>
#include <functional>
#include <memory>

#include "types.h"

namespace jaxinv {

// A reference to a function of an index. Unlike std::function, it never allocates.
class Task {
 public:
  template <class F>
  Task(const F& function)
      : function_(&function),
        call_([](const void* erased, Index i) { (*static_cast<const F*>(erased))(i); }) {}

  void operator()(Index i) const { call_(function_, i); }

 private:
  const void* function_;
  void (*call_)(const void*, Index);
};

// The calling thread, and helpers that join it for as long as the team lives.
//
// Nobody waits for a helper that has not started, so a busy pool cannot cause a deadlock. Loops may
// nest. Callers cut their work so that no sum depends on which thread ran what.
class Team {
 public:
  using Schedule = std::function<void(std::function<void()>)>;

  Team() = default;  // The caller alone.
  Team(int threads, const Schedule& schedule);
  Team(const Team&) = delete;
  Team& operator=(const Team&) = delete;
  ~Team();

  int threads() const { return threads_; }

  // Calls `task(i)` for each i in [0, count), and rethrows what any of them throws.
  template <class F>
  void for_each(Index count, const F& task) const {
    if (count > 1 && threads_ > 1) return share(count, task);
    for (Index i = 0; i < count; ++i) task(i);
  }

  // Calls `task(begin, end)` for consecutive ranges of `step` indices that cover [0, count).
  template <class F>
  void for_ranges(Index count, Index step, const F& task) const {
    if (count <= step) return task(0, count);
    for_each(ceil_div(count, step),
             [&](Index i) { task(i * step, std::min(count, (i + 1) * step)); });
  }

 private:
  class Board;

  void share(Index count, Task task) const;

  int threads_ = 1;
  std::shared_ptr<Board> board_;
};

}  // namespace jaxinv
