/* The processors that a driver plans its queues for. */
#ifndef BUSDMA_KIT_SYS_SMP_H
#define BUSDMA_KIT_SYS_SMP_H

#include <sys/proc.h>
#include <sys/systm.h>

/* Two, so that a driver takes its path for several queues. Threads are dealt out to them. */
static const int mp_ncpus __unused = 2;
static const u_int mp_maxid __unused = 1;
static const int smp_threads_per_core __unused = 1;
static const int vm_ndomains __unused = 1;

#define NOCPU (-1)
#define curcpu (curthread->td_tid % mp_ncpus)
#define CPU_FIRST() 0
#define CPU_NEXT(cpu) (((cpu) + 1) % mp_ncpus)
#define CPU_FOREACH(cpu) for ((cpu) = 0; (int)(cpu) < mp_ncpus; (cpu)++)

struct pcpu {
	int pc_domain;
};
#define pcpu_find(cpu) ((void)(cpu), &(struct pcpu){ 0 })

/* A set of processors is a word of bits. */
typedef u_long cpuset_t;
static const cpuset_t cpuset_domain[] __unused = { 0x3 };
static const cpuset_t all_cpus __unused = 0x3;
#define CPU_ZERO(set) ((void)(*(set) = 0))
#define CPU_SET(cpu, set) ((void)(*(set) |= 1UL << (cpu)))
#define CPU_CLR(cpu, set) ((void)(*(set) &= ~(1UL << (cpu))))
#define CPU_SETOF(cpu, set) ((void)(*(set) = 1UL << (cpu)))
#define CPU_COPY(from, to) ((void)(*(to) = *(from)))
#define CPU_AND(to, one, other) ((void)(*(to) = *(one) & *(other)))
#define CPU_ISSET(cpu, set) ((*(set) >> (cpu) & 1) != 0)
#define CPU_EMPTY(set) (*(set) == 0)
#define CPU_CMP(one, other) (*(one) != *(other))
#define CPU_COUNT(set) __builtin_popcountl(*(set))
#define CPU_FFS(set) ffsl(*(set))
#define CPU_FLS(set) flsl(*(set))

#endif
