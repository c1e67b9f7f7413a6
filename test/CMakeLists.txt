set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
# Optimising tests gains nothing, and doubles the time to compile them.
add_compile_options(-O0)
find_package(GTest REQUIRED)
find_package(rapidcheck REQUIRED)

add_executable(unit_tests cls_specreds/format_test.cc cls_specreds/rules_test.cc disk/layout_test.cc
                          base/mask_test.cc base/turns_test.cc
                          failover/failover_test.cc failover/restraint_test.cc
                          failover/other_site_test.cc failover/guess_test.cc hosts/docker_test.cc bench/trace_test.cc
                          commit/batch_test.cc replica/stream_test.cc replica/rules_test.cc
                          disk/read_merger_test.cc adopt/draft_test.cc adopt/sources_test.cc
                          recovery/layers_test.cc volume/cache_map_test.cc)
target_link_libraries(unit_tests PRIVATE specreds_adopt specreds_bench specreds_volume GTest::gtest_main rapidcheck)

# Small enough to build once more for each sanitizer.
add_executable(concurrency_tests ceph/sequencer_test.cc ${PROJECT_SOURCE_DIR}/src/ceph/sequencer.cc)
target_include_directories(concurrency_tests PRIVATE ${PROJECT_SOURCE_DIR}/src)
target_link_libraries(concurrency_tests PRIVATE GTest::gtest_main)

# These need the sandbox; test_disk.py runs them there.
add_executable(ceph_tests support/image_test.cc cls_specreds/osd_test.cc disk/model_test.cc
                          disk/edge_test.cc disk/no_class_test.cc disk/protocol_test.cc
                          commit/pipeline_test.cc site/promotion_test.cc)
target_link_libraries(ceph_tests PRIVATE specreds_site GTest::gtest_main)

add_executable(drive_route routes/drive_route.cc)
target_link_libraries(drive_route PRIVATE specreds_routes)

add_executable(drive_probe probes/drive_probe.cc)
target_link_libraries(drive_probe PRIVATE specreds_config)

add_library(faults MODULE support/faults.cc)
target_link_libraries(faults PRIVATE ${RADOS_LIBRARY} ${CMAKE_DL_LIBS})
set_target_properties(faults PROPERTIES CXX_VISIBILITY_PRESET default
                                        LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_library(hold_fold MODULE scenarios/upgrade/hold_fold.cc)
target_link_libraries(hold_fold PRIVATE ${RBD_LIBRARY} ${RADOS_LIBRARY} ${CMAKE_DL_LIBS})
set_target_properties(hold_fold PROPERTIES CXX_VISIBILITY_PRESET default
                                           LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_library(die_in_rollback MODULE scenarios/tasks/die_in_rollback.cc)
set_target_properties(die_in_rollback PROPERTIES CXX_VISIBILITY_PRESET default
                                                 LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})

add_executable(simulate simulation/main.cc simulation/schedule.cc simulation/world.cc)
target_link_libraries(simulate PRIVATE specreds_failover specreds_format fmt::fmt)
target_compile_options(simulate PRIVATE -O2)

find_library(BOOST_CONTEXT_LIBRARY boost_context REQUIRED)
file(GLOB site_simulation CONFIGURE_DEPENDS site_simulation/*.cc)
add_executable(simulate_sites ${site_simulation})
target_link_libraries(simulate_sites PRIVATE specreds_replica ${BOOST_CONTEXT_LIBRARY})
target_compile_options(simulate_sites PRIVATE -O2)

# Other scripts build and run these. They are here to be compiled with warnings, and linted.
add_library(built_elsewhere OBJECT scenarios/install/consumer.c scenarios/install/consumer.cc fuzz/class_fuzzer.cc
                                   fuzz/parser_fuzzer.cc)
target_link_libraries(built_elsewhere PRIVATE rbd_specreds specreds_monitor specreds_volume)
set_target_properties(built_elsewhere PROPERTIES UNITY_BUILD OFF)

# A suite that needs the machine's one sandbox, and runs in scenarios/; or one that runs beside those
# at a low priority.
function(add_suite name kind)
  if(kind STREQUAL "SANDBOX")
    add_test(NAME ${name} COMMAND ${ARGN} WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}/scenarios)
    set_tests_properties(${name} PROPERTIES RESOURCE_LOCK sandbox COST 100)
  else()
    add_test(NAME ${name} COMMAND chrt --idle 0 ${ARGN} WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR})
    set_tests_properties(${name} PROPERTIES RESOURCE_LOCK spare_time COST 50)
  endif()
  set_tests_properties(${name} PROPERTIES TIMEOUT 2400 ENVIRONMENT
    "SPECREDS_BUILD_DIR=${PROJECT_BINARY_DIR};PYTHONDONTWRITEBYTECODE=1;RC_PARAMS=seed=1")
endfunction()

# The tests in the directory NAME, as two suites: those that are listed are NAME-quick.
function(add_split_suite name service)
  add_suite(${name}-quick SANDBOX ../in-sandbox ${service} ${ARGN})
  list(TRANSFORM ARGN PREPEND --deselect=scenarios/ OUTPUT_VARIABLE without)
  add_suite(${name} SANDBOX ../in-sandbox ${service} ${name} ${without})
endfunction()

set(pytest /usr/bin/python3 -m pytest)
add_suite(unit BESIDE $<TARGET_FILE:unit_tests>)
add_suite(config BESIDE ${pytest} cli)
# It mostly waits, and HAProxy has to answer in time, so it takes the usual priority again.
add_suite(routes BESIDE chrt --other 0 ${pytest} routes)
add_suite(probes BESIDE chrt --other 0 ${pytest} probes)
add_suite(simulation-quick BESIDE $<TARGET_FILE:simulate> 5000)
add_suite(simulation BESIDE $<TARGET_FILE:simulate> 50000)
add_suite(site-simulation BESIDE $<TARGET_FILE:simulate_sites> 10000)
add_suite(model BESIDE model/check.sh)
add_suite(fuzz BESIDE fuzz/run class 10)
add_suite(address-sanitizer BESIDE ./sanitize address)
add_suite(thread-sanitizer BESIDE ./sanitize thread)
add_suite(lint BESIDE ${PROJECT_SOURCE_DIR}/tools/lint)
add_suite(storage SANDBOX ../in-sandbox none storage)
# What the driver does about its host is the same without the class.
set(of_the_host ceph_conf volume_guard volume_hooks volume_host volume_outside)
list(TRANSFORM of_the_host REPLACE "(.+)" "--ignore=storage/test_\\1.py")
add_suite(storage-no-class SANDBOX env SPECREDS_SANDBOX_NO_CLASS=1 ../in-sandbox none storage
          ${of_the_host})
add_split_suite(postgres postgres
  examples
  postgres/test_failover.py::test_a_primary_that_returns_first_keeps_its_clients
  postgres/test_failover.py::test_switchover_is_clean_and_failover_is_final)
add_suite(postgres-official SANDBOX ../in-sandbox postgres-official examples tutorial)
add_suite(monitor SANDBOX ../in-sandbox sqlite examples monitor)
add_suite(tasks SANDBOX tasks/run)
add_suite(redis SANDBOX ../in-sandbox redis examples adopt)
add_split_suite(sites sqlite:remote-pipelined
  sites/test_one_service.py::test_a_host_is_lost_and_then_the_site)
add_suite(mariadb SANDBOX ../in-sandbox mariadb examples mariadb)
add_suite(mariadb-official SANDBOX ../in-sandbox mariadb-official examples campaign
          adopt/test_databases.py::test_it_keeps_every_write_gets_its_probe_and_fails_over)
add_suite(campaign-no-class SANDBOX env SPECREDS_SANDBOX_NO_CLASS=1 ../in-sandbox postgres campaign)
add_suite(mariadb-rocksdb SANDBOX ../in-sandbox mariadb-rocksdb examples)
# Its stand-in engines have to keep up with what the monitor asks of Docker.
add_suite(bench-monitor SANDBOX ${PROJECT_SOURCE_DIR}/tools/bench-monitor --services 10 --seconds 1)
add_suite(install SANDBOX ${pytest} install/test_install.py install/test_sandbox.py)
add_suite(upgrade-build BESIDE scenarios/upgrade/run --only-build)
add_suite(upgrade SANDBOX upgrade/run)
set_tests_properties(upgrade-build PROPERTIES FIXTURES_SETUP releases)
set_tests_properties(upgrade PROPERTIES FIXTURES_REQUIRED releases)
file(STRINGS /etc/os-release on_debian_13 REGEX "^VERSION_CODENAME=trixie$")
if(NOT on_debian_13)
  set(failover_on_13 ${PROJECT_SOURCE_DIR}/tools/on-debian 13 ${CMAKE_CURRENT_SOURCE_DIR}/scenarios/platforms/failover)
  add_suite(debian-13-build BESIDE ${failover_on_13} --only-build)
  add_suite(debian-13 SANDBOX ${failover_on_13})
  set_tests_properties(debian-13-build PROPERTIES FIXTURES_SETUP debian-13)
  set_tests_properties(debian-13 PROPERTIES FIXTURES_REQUIRED debian-13)
endif()

# The linter needs the most processor time, so it gets all that the sandboxes leave.
set_tests_properties(lint PROPERTIES COST 60)
# What tools/check runs without --all. From a fresh clone on two cores, that may take 15 minutes.
set_tests_properties(unit config simulation-quick lint postgres-quick mariadb sites-quick
                     PROPERTIES LABELS quick)
