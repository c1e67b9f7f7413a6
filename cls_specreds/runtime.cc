// Ceph's own containers have GCC 11's libstdc++. The linker puts these in the place of the two
// functions that a later compiler calls and that library lacks.
#include <cstdio>
#include <exception>

namespace specreds::cls {

[[noreturn]] void on_failed_assertion(const char* file, int line, const char* function,
                                      const char* condition) noexcept
    asm("__wrap__ZSt21__glibcxx_assert_failPKciS0_S0_");
[[noreturn]] void on_forbidden_exception(void* exception) noexcept
    asm("__wrap___cxa_call_terminate");

void on_failed_assertion(const char* file, int line, const char* function,
                         const char* condition) noexcept {
  (void)std::fprintf(stderr, "cls_specreds: %s:%d: %s: %s\n", file, line, function, condition);
  std::terminate();
}

void on_forbidden_exception(void* /*exception*/) noexcept {
  std::terminate();
}

}  // namespace specreds::cls
