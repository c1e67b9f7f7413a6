add_library(rbd_specreds SHARED completion.cc guards.cc handle.cc io.cc management.cc open.cc
                                speculation.cc unknown_functions.cc)
add_library(SpecREDS::rbd_specreds ALIAS rbd_specreds)
target_include_directories(rbd_specreds PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
                                               $<INSTALL_INTERFACE:include>)
# CMake puts a library ahead of those that it needs, which is what makes the patch win.
target_link_libraries(rbd_specreds PUBLIC rbd rados PRIVATE specreds_disk ${CMAKE_DL_LIBS})
target_link_options(rbd_specreds PRIVATE
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map LINKER:-z,nodelete LINKER:-z,defs
  LINKER:-Bsymbolic-functions)
set_target_properties(rbd_specreds PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 1)
