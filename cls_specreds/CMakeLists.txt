# The stored types, the rules and the transactions, shared by the OSD plugin and its clients.
add_library(specreds_format STATIC extent_map.cc rules.cc transactions.cc)
target_include_directories(specreds_format PUBLIC ${PROJECT_SOURCE_DIR})

# Its undefined symbols are the OSD's own, so it links no Ceph library.
add_library(cls_specreds MODULE methods.cc runtime.cc)
target_link_libraries(cls_specreds PRIVATE specreds_format)
target_link_options(cls_specreds PRIVATE LINKER:--wrap=_ZSt21__glibcxx_assert_failPKciS0_S0_
                                         LINKER:--wrap=__cxa_call_terminate)
