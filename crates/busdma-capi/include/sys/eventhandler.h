/* EVENTHANDLER(9), for shutdown_pre_sync, shutdown_post_sync and shutdown_final. */
#ifndef BUSDMA_SYS_EVENTHANDLER_H
#define BUSDMA_SYS_EVENTHANDLER_H

#include <busdma/base.h>

typedef struct eventhandler_entry *eventhandler_tag;
typedef void (*shutdown_fn)(void *arg, int howto);

#define SHUTDOWN_PRI_FIRST 0
#define SHUTDOWN_PRI_DEFAULT 10000
#define SHUTDOWN_PRI_LAST 20000
#define EVENTHANDLER_PRI_ANY SHUTDOWN_PRI_DEFAULT

enum {
	busdma_event_shutdown_pre_sync,
	busdma_event_shutdown_post_sync,
	busdma_event_shutdown_final
};

BUSDMA_API eventhandler_tag busdma_event_register(int event, shutdown_fn func, void *arg,
    int priority);
BUSDMA_API void busdma_event_deregister(eventhandler_tag tag);
BUSDMA_API void busdma_event_invoke(int event, int howto);

/* NULL if `func` is, or if memory has run out. */
#define EVENTHANDLER_REGISTER(name, func, arg, priority) \
	busdma_event_register(busdma_event_##name, (shutdown_fn)(void (*)(void))(func), (arg), (priority))
/* It waits while another thread runs the handler. */
#define EVENTHANDLER_DEREGISTER(name, tag) busdma_event_deregister(tag)
#define EVENTHANDLER_INVOKE(name, howto) busdma_event_invoke(busdma_event_##name, (howto))

#endif
