cmake_minimum_required(VERSION 3.19)
project(smoothax LANGUAGES NONE)

option(SMOOTHAX_SANITIZE "Build with the address and undefined-behaviour sanitisers" OFF)

# Without GCC or Clang, whose vector extensions the kernel needs, the package is pure Python.
include(CheckLanguage)
check_language(CXX)
if(CMAKE_CXX_COMPILER)
  enable_language(CXX)
endif()
if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR WIN32)
  message(WARNING "No GCC or Clang found: smoothax will use its portable back end.")
  return()
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
find_package(Threads REQUIRED)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0] + '/include')"
  OUTPUT_VARIABLE XLA_INCLUDE OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
add_compile_options(-Wall -Wextra -fno-math-errno -ffp-contract=fast)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  # Unroll the loops over the band in full, so that a sweep's state stays in registers.
  add_compile_options(--param=max-completely-peeled-insns=2000 -fno-tree-vectorize
                      -fno-split-loops -fno-tree-loop-distribute-patterns)
endif()
if(SMOOTHAX_SANITIZE)
  add_compile_options(-O0 -g -fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
endif()

add_library(kernel MODULE handler.cc)
set_target_properties(kernel PROPERTIES PREFIX "lib" SUFFIX ".so")
target_include_directories(kernel SYSTEM PRIVATE "${XLA_INCLUDE}")
target_link_libraries(kernel PRIVATE Threads::Threads)

# blocks.cc is compiled once for each instruction set and dtype; handler.cc picks at run time.
function(add_blocks isa bytes unrolled)
  foreach(real float double)
    add_library(${isa}_${real} OBJECT blocks.cc)
    target_compile_definitions(${isa}_${real} PRIVATE
      SMOOTHAX_ENTRY=${isa}_${real} SMOOTHAX_REAL=${real} SMOOTHAX_VECTOR_BYTES=${bytes}
      SMOOTHAX_UNROLLED=${unrolled})
    target_compile_options(${isa}_${real} PRIVATE ${ARGN})
    target_link_libraries(kernel PRIVATE ${isa}_${real})
  endforeach()
endfunction()

include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" X86_64)
if(X86_64)
  target_compile_definitions(kernel PRIVATE SMOOTHAX_AVX2)
  add_blocks(avx512 64 1 -mavx512f -mavx512dq -mavx512vl -mfma -mtune=icelake-server)
  add_blocks(avx2 32 1 -mavx2 -mfma -mtune=haswell)
  add_blocks(baseline 16 0) # too rare to be worth its build time unrolled
else()
  add_blocks(baseline 16 1)
endif()

install(TARGETS kernel LIBRARY DESTINATION smoothax/_banded)
