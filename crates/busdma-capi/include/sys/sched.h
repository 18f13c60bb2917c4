/* Drivers include this for sched_add(). */
#ifndef BUSDMA_SYS_SCHED_H
#define BUSDMA_SYS_SCHED_H

#include <sys/proc.h>

#endif
