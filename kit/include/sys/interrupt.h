/* swi(9), on the system's task queues. */
#ifndef BUSDMA_KIT_SYS_INTERRUPT_H
#define BUSDMA_KIT_SYS_INTERRUPT_H

#include <sys/bus.h>

/* Priorities are accepted, and ignored. */
enum { SWI_TTY, SWI_NET, SWI_CAMBIO = 2, SWI_VM, SWI_CLOCK, SWI_TQ_FAST, SWI_TQ, SWI_TQ_GIANT = SWI_TQ };
#define SWI_DELAY 0x2

struct intr_event;

int busdma_kit_swi_add(struct intr_event **eventp, const char *name, driver_intr_t *handler, void *arg,
    int priority, int flags, void **cookiep, const char *site);
#define swi_add(...) busdma_kit_swi_add(__VA_ARGS__, BUSDMA_SITE)
void swi_sched(void *cookie, int flags);
/* It waits for the handler. */
int swi_remove(void *cookie);

#endif
