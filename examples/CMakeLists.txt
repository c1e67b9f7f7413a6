pkg_check_modules(sqlite REQUIRED IMPORTED_TARGET sqlite3)
add_executable(sqlite-service sqlite/service.cc)
target_link_libraries(sqlite-service PRIVATE PkgConfig::sqlite PkgConfig::httplib)
set_target_properties(sqlite-service PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
