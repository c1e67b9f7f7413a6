# A user's project, built against the installed package.
cmake_minimum_required(VERSION 3.25)
project(consumer CXX)
find_package(SpecREDS 0.1 REQUIRED)
add_executable(from-cpp consumer.cc)
target_link_libraries(from-cpp PRIVATE SpecREDS::rbd_specreds)
