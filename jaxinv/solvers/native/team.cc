#include "team.h"

#include <atomic>
#include <cfenv>
#include <chrono>
#include <exception>
#include <mutex>
#include <thread>
#include <vector>

namespace jaxinv {
namespace {

constexpr int kSpins = 256, kYields = 2000;
constexpr std::chrono::microseconds kNap{50};

struct Loop {
  Loop(Index count, Task task) : count(count), task(task) {}

  void work() {
    for (Index i = next++; i < count; i = next++) {
      try {
        task(i);
      } catch (...) {
        if (!failed.exchange(true)) error = std::current_exception();
        next = count;
      }
    }
  }

  const Index count;
  const Task task;
  Index serial = 0;
  std::atomic<Index> next{0};
  std::atomic<int> guests{0};
  std::atomic<bool> failed{false};
  std::exception_ptr error;
};

// Most waits are shorter than a sleep and a wake-up, so they spin. Long ones sleep, because there
// may be more threads than cores, or a container's quota of time to spare.
void pause(int& spins) {
  if (spins >= kSpins + kYields) return std::this_thread::sleep_for(kNap);
  if (++spins > kSpins) return std::this_thread::yield();
#if defined(__x86_64__)
  __builtin_ia32_pause();
#elif defined(__aarch64__)
  asm volatile("yield");
#endif
}

// Guards a few instructions, for which a mutex would put threads to sleep.
class SpinLock {
 public:
  void lock() {
    for (int spins = 0; held_.exchange(true, std::memory_order_acquire);) pause(spins);
  }
  void unlock() { held_.store(false, std::memory_order_release); }

 private:
  std::atomic<bool> held_{false};
};

}  // namespace

// The loops that are open to helpers, oldest first.
class Team::Board {
 public:
  void post(Loop& loop) {
    const std::lock_guard guard(lock_);
    loops_.push_back(&loop);
    loop.serial = ++posted_;
  }

  void withdraw(Loop& loop) {
    const std::lock_guard guard(lock_);
    loops_.erase(std::find(loops_.begin(), loops_.end(), &loop));
  }

  // Works on loops newer than `serial`, until `done()`. Older ones could hold the caller for long.
  template <class Done>
  void help(Index serial, const Done& done) {
    Index seen = serial;
    for (int spins = 0; !done();) {
      const Index posted = posted_;
      if (posted == seen) {
        pause(spins);
      } else if (Loop* loop = join(serial)) {
        loop->work();
        --loop->guests;
        spins = 0;
      } else {
        seen = posted;
        spins = 0;
      }
    }
  }

  std::atomic<bool> closed{false};

 private:
  Loop* join(Index serial) {
    const std::lock_guard guard(lock_);
    for (Loop* loop : loops_) {
      if (loop->serial > serial && loop->next < loop->count) {
        ++loop->guests;
        return loop;
      }
    }
    return nullptr;
  }

  SpinLock lock_;
  std::vector<Loop*> loops_;
  std::atomic<Index> posted_{0};
};

Team::Team(int threads, const Schedule& schedule) : Team() {
  if (threads < 2) return;
  threads_ = threads;
  board_ = std::make_shared<Board>();
  // Helpers treat subnormal numbers as the caller does, or results would vary from run to run.
  std::fenv_t callers;
  std::fegetenv(&callers);
  for (int helper = 1; helper < threads; ++helper) {
    schedule([board = board_, callers] {
      std::fenv_t own;
      std::fegetenv(&own);
      std::fesetenv(&callers);
      board->help(0, [&] { return board->closed.load(); });
      std::fesetenv(&own);
    });
  }
}

Team::~Team() {
  if (board_) board_->closed = true;
}

void Team::share(Index count, Task task) const {
  Loop loop(count, task);
  board_->post(loop);
  loop.work();
  board_->withdraw(loop);
  board_->help(loop.serial, [&] { return loop.guests == 0; });
  if (loop.error) std::rethrow_exception(loop.error);
}

}  // namespace jaxinv
