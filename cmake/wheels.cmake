# The ROS wheels export Python generator targets whose include directory does not exist, which CMake refuses.
# With an ordinary ROS installation this changes nothing.
get_directory_property(imported_targets IMPORTED_TARGETS)
list(FILTER imported_targets INCLUDE REGEX "__rosidl_generator_py$")
foreach(target IN LISTS imported_targets)
  get_target_property(directories ${target} INTERFACE_INCLUDE_DIRECTORIES)
  foreach(directory IN LISTS directories)
    if(directory AND NOT EXISTS "${directory}")
      set_target_properties(${target} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "")
    endif()
  endforeach()
endforeach()

# `make` builds the messages for rclpy alone, and their C++ would take half of its time.
if(PYTHON_ONLY)
  list(FILTER AMENT_EXTENSIONS_rosidl_generate_idl_interfaces EXCLUDE REGEX "_cpp:")
endif()

# CMake also refuses to export a directory inside the source tree, which is where NumPy's headers are
# when the virtual environment is. Call this after rosidl_generate_interfaces.
function(hide_headers_in_source_tree target)
  get_target_property(directories ${target} INTERFACE_INCLUDE_DIRECTORIES)
  set(exported "")
  foreach(directory IN LISTS directories)
    string(FIND "${directory}" "${PROJECT_SOURCE_DIR}/" position)
    if(position EQUAL 0)
      list(APPEND exported "$<BUILD_INTERFACE:${directory}>")
    elseif(directory)
      list(APPEND exported "${directory}")
    endif()
  endforeach()
  set_target_properties(${target} PROPERTIES INTERFACE_INCLUDE_DIRECTORIES "${exported}")
endfunction()
