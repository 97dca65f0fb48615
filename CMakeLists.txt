cmake_minimum_required(VERSION 3.16)
project(trn_nav)

find_package(ament_cmake REQUIRED)
find_package(ament_cmake_python REQUIRED)
find_package(rosidl_default_generators REQUIRED)
find_package(builtin_interfaces REQUIRED)
find_package(geometry_msgs REQUIRED)
find_package(service_msgs QUIET)  # services need it after Humble
find_package(std_msgs REQUIRED)
include(cmake/wheels.cmake)

file(GLOB messages RELATIVE "${PROJECT_SOURCE_DIR}" CONFIGURE_DEPENDS msg/*.msg srv/*.srv)
rosidl_generate_interfaces(${PROJECT_NAME} ${messages} DEPENDENCIES builtin_interfaces geometry_msgs std_msgs)
hide_headers_in_source_tree(${PROJECT_NAME}__rosidl_generator_py)
if(PYTHON_ONLY)  # Most of this target's time goes in reading the same headers for each message.
  set_target_properties(${PROJECT_NAME}__rosidl_typesupport_fastrtps_c PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endif()

# The generated messages already are the Python package trn_nav, so ament_python_install_package would clash.
ament_get_python_install_dir(python_dir)
install(DIRECTORY trn_nav/ DESTINATION ${python_dir}/trn_nav PATTERN __pycache__ EXCLUDE)
install(DIRECTORY config launch rviz DESTINATION share/${PROJECT_NAME})

# Install a script `name` that calls main() of `module`.
function(install_entry_point name module destination)
  configure_file(cmake/entry_point.py.in "scripts/${name}" @ONLY)
  install(PROGRAMS "${PROJECT_BINARY_DIR}/scripts/${name}" DESTINATION ${destination})
endfunction()
install_entry_point(node trn_nav.nodes.__main__ lib/${PROJECT_NAME})
install_entry_point(trn-nav trn_nav.cli.main bin)

ament_export_dependencies(rosidl_default_runtime)
ament_package()
