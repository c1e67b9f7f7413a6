# Each directory is one library, and may use only those that it links.
function(specreds_library name)
  file(GLOB sources CONFIGURE_DEPENDS ${name}/*.cc)
  add_library(specreds_${name} STATIC ${sources})
  target_include_directories(specreds_${name} PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(specreds_${name} PUBLIC ${ARGN})
endfunction()

specreds_library(base fmt::fmt spdlog::spdlog nlohmann_json::nlohmann_json Threads::Threads)
specreds_library(disk specreds_base specreds_format Boost::headers ${RBD_LIBRARY} ${RADOS_LIBRARY})
specreds_library(failover specreds_base)
# It has no I/O, and takes only the buffers from librados.
specreds_library(replica specreds_failover specreds_format ${RADOS_LIBRARY})
specreds_library(commit specreds_disk specreds_replica PkgConfig::nfqueue PkgConfig::xxhash)
specreds_library(device specreds_commit PkgConfig::fuse)
specreds_library(net specreds_base PkgConfig::curl)
specreds_library(ec2 specreds_net pugixml::pugixml)
specreds_library(hosts specreds_net)
specreds_library(probes specreds_net PkgConfig::pq PkgConfig::mariadb)
specreds_library(routes specreds_ec2)
specreds_library(volume specreds_device specreds_hosts PkgConfig::blkid PkgConfig::httplib)
specreds_library(site specreds_commit)
specreds_library(config specreds_failover specreds_probes specreds_routes specreds_volume PkgConfig::toml)
specreds_library(monitor specreds_config specreds_site PkgConfig::prometheus PkgConfig::httplib)
specreds_library(bench specreds_device ${CMAKE_DL_LIBS})

add_executable(rbd_command cli/rbd_main.cc cli/rbd_commands.cc)
set_target_properties(rbd_command PROPERTIES OUTPUT_NAME rbd)
target_link_libraries(rbd_command PRIVATE specreds_device CLI11::CLI11)

add_executable(specreds cli/specreds_main.cc cli/deployment.cc cli/disk_commands.cc cli/doctor.cc
                        cli/doctor_ceph.cc cli/doctor_service.cc cli/host_commands.cc cli/logs.cc
                        cli/operator_commands.cc cli/rehearsal.cc cli/relay.cc cli/service_access.cc
                        cli/shell.cc cli/site_commands.cc)
target_link_libraries(specreds PRIVATE specreds_monitor specreds_bench CLI11::CLI11)
target_compile_definitions(specreds PRIVATE SPECREDS_VERSION="${PROJECT_VERSION}")
