# Each directory is one library, and may use only those that it links.
function(specreds_library name)
  file(GLOB sources CONFIGURE_DEPENDS ${name}/*.cc)
  add_library(specreds_${name} STATIC ${sources})
  target_include_directories(specreds_${name} PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(specreds_${name} PUBLIC ${ARGN})
endfunction()

specreds_library(base fmt::fmt spdlog::spdlog nlohmann_json::nlohmann_json Threads::Threads)
specreds_library(disk specreds_base specreds_format Boost::headers ${RBD_LIBRARY} ${RADOS_LIBRARY})
specreds_library(device specreds_disk PkgConfig::fuse)
specreds_library(volume specreds_device PkgConfig::blkid PkgConfig::httplib)
