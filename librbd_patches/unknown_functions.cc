#include "librbd_patches/unknown_functions.h"

#include <link.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <set>
#include <span>

#include <fmt/format.h>

#include "base/error.h"
#include "base/log.h"
#include "base/text.h"
#include "librbd_patches/passed_through.h"
#include "librbd_patches/stock.h"

namespace specreds::patch {
namespace {

constexpr const char* kHarmlessVariable = "SPECREDS_HARMLESS_FUNCTIONS";

/// The names that begin with "rbd_", in everything that is loaded.
struct Functions {
  std::set<std::string> defined, imported, patched;
};

// NOLINTBEGIN(*-reinterpret-cast, performance-no-int-to-ptr, *-union-access): ELF's own layout.
template <class Entry>
const Entry* table_of(const dl_phdr_info& object, ElfW(Sxword) tag) {
  for (const auto& segment : std::span(object.dlpi_phdr, object.dlpi_phnum)) {
    if (segment.p_type != PT_DYNAMIC) continue;
    const auto* entry = reinterpret_cast<const ElfW(Dyn)*>(object.dlpi_addr + segment.p_vaddr);
    while (entry->d_tag != DT_NULL && entry->d_tag != tag) ++entry;
    if (entry->d_tag == DT_NULL) break;
    // The loader has made it absolute, unless the segment is read-only.
    const ElfW(Addr) place = entry->d_un.d_ptr;
    return reinterpret_cast<const Entry*>(place < object.dlpi_addr ? object.dlpi_addr + place
                                                                   : place);
  }
  return nullptr;
}

/// Only the hash tables tell. GNU's leaves out the first symbols, and marks the end of each chain.
std::size_t symbol_count(const dl_phdr_info& object) {
  if (const auto* plain = table_of<Elf_Symndx>(object, DT_HASH)) return plain[1];
  const auto* gnu = table_of<std::uint32_t>(object, DT_GNU_HASH);
  if (gnu == nullptr || gnu[0] == 0) return 0;
  const std::uint32_t unhashed = gnu[1];
  const std::uint32_t* buckets = gnu + 4 + gnu[2] * (sizeof(ElfW(Addr)) / sizeof *gnu);
  const std::uint32_t* chains = buckets + gnu[0];
  std::uint32_t last = *std::max_element(buckets, chains);
  if (last < unhashed) return unhashed;
  while (chains[last - unhashed] % 2 == 0) ++last;
  return last + 1;
}
// NOLINTEND(*-reinterpret-cast, performance-no-int-to-ptr, *-union-access)

int add_functions(dl_phdr_info* object, std::size_t /*size*/, void* argument) {
  auto& found = *static_cast<Functions*>(argument);
  const auto* symbols = table_of<ElfW(Sym)>(*object, DT_SYMTAB);
  const auto* names = table_of<char>(*object, DT_STRTAB);
  if (symbols == nullptr || names == nullptr) return 0;
  std::set<std::string> defined;
  for (const auto& symbol : std::span(symbols, symbol_count(*object))) {
    const char* name = names + symbol.st_name;
    if (std::strncmp(name, "rbd_", 4) != 0) continue;
    (symbol.st_shndx == SHN_UNDEF ? found.imported : defined).insert(name);
  }
  (defined.contains("rbd_specreds_last_error") ? found.patched : found.defined).merge(defined);
  return 0;
}

}  // namespace

void refuse_unknown_functions() {
  Functions found;
  dl_iterate_phdr(add_functions, &found);
  std::set<std::string> known = found.patched;
  for (const std::string& name : split(kPassedThrough, " \n")) known.insert("rbd_" + name);
  const char* harmless = std::getenv(kHarmlessVariable);  // NOLINT(concurrency-mt-unsafe)
  for (const std::string& name : split(harmless != nullptr ? harmless : "", ", ")) {
    known.insert(name);
  }
  std::vector<std::string> linked;
  std::vector<std::string> others;
  for (const std::string& name : found.defined) {
    if (known.contains(name) || look_up_stock(name.c_str()) == nullptr) continue;
    (found.imported.contains(name) ? linked : others).push_back(name);
  }
  if (!linked.empty()) {
    fail(EOPNOTSUPP,
         "this program can call {}, which librbd has and this release of SpecREDS does not know; "
         "upgrade SpecREDS, or list in {} what never touches the data of an open image",
         fmt::to_string(fmt::join(linked, ", ")), kHarmlessVariable);
  }
  static std::atomic<bool> warned = false;
  if (others.empty() || warned.exchange(true)) return;
  log::warning(
      "librbd_specreds",
      "librbd has {}, which this release of SpecREDS does not know; a call would go past it",
      fmt::to_string(fmt::join(others, ", ")));
}

}  // namespace specreds::patch
