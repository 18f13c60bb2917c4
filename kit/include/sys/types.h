/* The host's header, and the kernel's basic types. */
#ifndef BUSDMA_KIT_SYS_TYPES_H
#define BUSDMA_KIT_SYS_TYPES_H

#include_next <sys/types.h>

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct bio;
struct cdev;
struct thread;

typedef struct busdma_device *device_t;
typedef int boolean_t;
typedef int64_t sbintime_t;
typedef uint64_t rman_res_t;
typedef uintptr_t vm_offset_t;
typedef uint64_t vm_paddr_t;
typedef size_t vm_size_t;
typedef uint64_t kvaddr_t;
typedef const char *c_caddr_t;

#endif
