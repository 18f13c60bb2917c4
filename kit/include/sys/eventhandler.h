/* The library's EVENTHANDLER(9), and the events that FreeBSD declares beside it. */
#ifndef BUSDMA_KIT_SYS_EVENTHANDLER_H
#define BUSDMA_KIT_SYS_EVENTHANDLER_H

#include_next <sys/eventhandler.h>

struct ata_params;
struct cam_path;
typedef void (*ada_probe_veto_fn)(void *arg, struct cam_path *path, struct ata_params *identity, int *veto);
EVENTHANDLER_DECLARE(ada_probe_veto, ada_probe_veto_fn);

#endif
