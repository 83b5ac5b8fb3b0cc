# cmake -S . -B build && cmake --build build && build/example
cmake_minimum_required(VERSION 3.10)
project($name C)

if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()
set(CMAKE_C_STANDARD 99)

add_executable(example main.c ../$name.c)
target_include_directories(example PRIVATE ..)
if(NOT MSVC)
  target_link_libraries(example m)
endif()
