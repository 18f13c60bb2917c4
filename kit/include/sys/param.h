/* Sizes, rounding and the kernel's own error numbers. */
#ifndef BUSDMA_KIT_SYS_PARAM_H
#define BUSDMA_KIT_SYS_PARAM_H

#include <sys/types.h>
#include <sys/endian.h>

#include <errno.h>
#include <limits.h>

/* The kit has the calls of FreeBSD 9 to 14. A driver that asks is told 14, unless you define this. */
#ifndef __FreeBSD_version
#define __FreeBSD_version 1400097
#endif

/* Old drivers spell device_t as `struct device *`. */
#if __FreeBSD_version < 1100000
#define device busdma_device
#endif

#define TRUE 1
#define FALSE 0

#define EJUSTRETURN (-2)
#define ENOIOCTL (-3)
#define EDOOFUS 1088

#define NBBY 8
#define CACHE_LINE_SIZE 64
#define MAXCPU 256
#define MAXPATHLEN 1024
#define SPECNAMELEN 255
#define DEV_BSHIFT 9
#define DEV_BSIZE (1 << DEV_BSHIFT)
#define DFLTPHYS (64 * 1024)
/* Drivers size their tables by it, and it grew in FreeBSD 13. */
#define MAXPHYS ((__FreeBSD_version < 1300000 ? 128 : 1024) * 1024)

/* A program is built for one page size, and newbus refuses a machine that has another. */
#ifndef PAGE_SIZE
#define PAGE_SIZE 4096
#endif
/* The kit's own files read this in place of the macro. The program's definition is the first that is linked. */
__attribute__((__weak__)) size_t busdma_kit_page_size = PAGE_SIZE;
#if PAGE_SIZE == 4096
#define PAGE_SHIFT 12
#elif PAGE_SIZE == 16384
#define PAGE_SHIFT 14
#elif PAGE_SIZE == 65536
#define PAGE_SHIFT 16
#else
#error "PAGE_SIZE must be 4096, 16384 or 65536"
#endif
#define PAGE_MASK (PAGE_SIZE - 1)
#define trunc_page(address) ((uint64_t)(address) & ~(uint64_t)PAGE_MASK)
#define round_page(address) trunc_page((uint64_t)(address) + PAGE_MASK)
#define atop(bytes) ((bytes) >> PAGE_SHIFT)
#define ptoa(pages) ((pages) << PAGE_SHIFT)
#define btoc(bytes) atop(round_page(bytes))
#define ctob(pages) ptoa(pages)

#define MSIZE 256
#define MCLSHIFT 11
#define MCLBYTES (1 << MCLSHIFT)
#define MJUMPAGESIZE 4096
#define MJUM9BYTES (9 * 1024)
#define MJUM16BYTES (16 * 1024)

#define nitems(array) (sizeof(array) / sizeof((array)[0]))
#define howmany(x, unit) (((x) + ((unit) - 1)) / (unit))
#define rounddown(x, unit) ((x) / (unit) * (unit))
#define roundup(x, unit) (howmany(x, unit) * (unit))
#define rounddown2(x, power) ((x) & ~((__typeof__(x))(power) - 1))
#define roundup2(x, power) rounddown2((x) + ((power) - 1), power)
#define powerof2(x) (((x) & ((x) - 1)) == 0)
#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define ALIGNBYTES (sizeof(long) - 1)
#define ALIGN(pointer) roundup2((uintptr_t)(pointer), sizeof(long))

#define setbit(map, bit) (((unsigned char *)(map))[(bit) / NBBY] |= 1 << (bit) % NBBY)
#define clrbit(map, bit) (((unsigned char *)(map))[(bit) / NBBY] &= ~(1 << (bit) % NBBY))
#define isset(map, bit) (((const unsigned char *)(map))[(bit) / NBBY] & 1 << (bit) % NBBY)
#define isclr(map, bit) (isset(map, bit) == 0)

/* Priorities are accepted, and ignored. */
#define PI_NET 4
#define PI_DISK 8
#define PI_SOFT 24
#define PSOCK 104
#define PPAUSE 116
#define PUSER 120
#define PI_SWI(level) (PI_SOFT + (level))

#endif
