// Calling the installed librbd's function of a name that this library overrides.
#pragma once

#include <dlfcn.h>
#include <rbd/librbd.h>

#include <cstdio>
#include <cstdlib>

namespace specreds::patch {

/// Null if it has none.
inline void* look_up_stock(const char* name) {
  // By handle and not RTLD_NEXT, which depends on how the program was linked.
  static void* const kLibrary = dlopen("librbd.so.1", RTLD_LAZY);
  return kLibrary != nullptr ? dlsym(kLibrary, name) : nullptr;
}

inline void* find_stock(const char* name) {
  void* function = look_up_stock(name);
  if (function == nullptr) {
    (void)std::fprintf(stderr, "librbd_specreds: the installed librbd has no %s\n", name);
    std::abort();
  }
  return function;
}

}  // namespace specreds::patch

#define STOCK(name)                                                                \
  ([] {                                                                            \
    static const auto kFunction =                                                  \
        reinterpret_cast<decltype(&(name))>(::specreds::patch::find_stock(#name)); \
    return kFunction;                                                              \
  }())
