/* devstat(9) is accepted, and ignored. */
#ifndef BUSDMA_KIT_SYS_DEVICESTAT_H
#define BUSDMA_KIT_SYS_DEVICESTAT_H

#include <sys/sysctl.h>

struct devstat {
	uint32_t block_size;
	int flags;
};

typedef enum {
	DEVSTAT_ALL_SUPPORTED, DEVSTAT_NO_BLOCKSIZE, DEVSTAT_NO_ORDERED_TAGS, DEVSTAT_BS_UNAVAILABLE = 4
} devstat_support_flags;
typedef enum { DEVSTAT_NO_DATA, DEVSTAT_READ, DEVSTAT_WRITE, DEVSTAT_FREE } devstat_trans_flags;
typedef enum { DEVSTAT_TAG_SIMPLE, DEVSTAT_TAG_HEAD, DEVSTAT_TAG_ORDERED, DEVSTAT_TAG_NONE } devstat_tag_type;
enum {
	DEVSTAT_TYPE_DIRECT, DEVSTAT_TYPE_STORARRAY, DEVSTAT_TYPE_PASS, DEVSTAT_TYPE_IF_SCSI, DEVSTAT_TYPE_IF_IDE,
	DEVSTAT_TYPE_IF_NVME, DEVSTAT_TYPE_IF_OTHER, DEVSTAT_PRIORITY_OTHER, DEVSTAT_PRIORITY_PASS, DEVSTAT_PRIORITY_CD,
	DEVSTAT_PRIORITY_TAPE, DEVSTAT_PRIORITY_DISK, DEVSTAT_PRIORITY_ARRAY
};

static inline struct devstat *
devstat_new_entry(const void *name __unused, ...)
{
	static struct devstat ignored;

	return (&ignored);
}

#define devstat_remove_entry busdma_kit_sysctl_ignore
#define devstat_start_transaction busdma_kit_sysctl_ignore
#define devstat_start_transaction_bio busdma_kit_sysctl_ignore
#define devstat_end_transaction busdma_kit_sysctl_ignore
#define devstat_end_transaction_bio busdma_kit_sysctl_ignore

#endif
