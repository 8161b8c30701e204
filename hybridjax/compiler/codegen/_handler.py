"""A kernel's entry point, which shares the groups of a batch among XLA's threads.

The offsets are those of the structures in `xla/ffi/api/c_api.h`, whose layout is versioned and
only ever grows at the end.
"""

from ._buffers import ALIGNMENT


def handler(inputs: int, outputs: int, groups: int, grain: int, threads: int, scratch: int) -> str:
    """`@call(ptr %buffers)` runs `@group` for every group, `grain` at a time, on up to `threads`.

    `%buffers` points to the pointers of the inputs and outputs, and then to that of XLA's call
    frame. The last output is memory, of which each thread takes `scratch` bytes. Other kernels
    enter there, and XLA at `@execute(ptr %frame)`.
    """
    count = inputs + outputs
    settings = {
        "inputs": inputs,
        "count": count,
        "last": count - 1,
        "groups": groups,
        "grain": grain,
        "helpers": threads - 1,
        "scratch": scratch,
        "padding": ALIGNMENT - 1,
    }
    return (_EXECUTE + _RUN + (_THREADED if threads > 1 else _ALONE)).format(**settings)


_EXECUTE = """
define void @execute(ptr %frame) nounwind {{
entry:
  %buffers = alloca {{[{count} x ptr], ptr}}
  br label %next
next:
  %i = phi i64 [0, %entry], [%i.next, %next]
  %is.input = icmp ult i64 %i, {inputs}
  %list.offset = select i1 %is.input, i64 72, i64 112
  %list.at = getelementptr i8, ptr %frame, i64 %list.offset
  %list = load ptr, ptr %list.at
  %skipped = select i1 %is.input, i64 0, i64 {inputs}
  %k = sub i64 %i, %skipped
  %buffer.at = getelementptr ptr, ptr %list, i64 %k
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr i8, ptr %buffer, i64 24
  %data = load ptr, ptr %data.at
  %entry.at = getelementptr ptr, ptr %buffers, i64 %i
  store ptr %data, ptr %entry.at
  %i.next = add i64 %i, 1
  %more = icmp ult i64 %i.next, {count}
  br i1 %more, label %next, label %done
done:
  %frame.at = getelementptr ptr, ptr %buffers, i64 {count}
  store ptr %frame, ptr %frame.at
  call void @call(ptr %buffers)
  ret void
}}
"""

_RUN = """
; The groups from %first up to %stop, in the scratch memory of one thread.
define internal void @run(ptr %buffers, i64 %thread, i64 %first, i64 %stop) nounwind {{
entry:
  %memory.at = getelementptr ptr, ptr %buffers, i64 {last}
  %memory = load ptr, ptr %memory.at
  %address = ptrtoint ptr %memory to i64
  %negated = sub i64 0, %address
  %misalignment = and i64 %negated, {padding}
  %aligned = getelementptr i8, ptr %memory, i64 %misalignment
  %scratch = getelementptr [{scratch} x i8], ptr %aligned, i64 %thread
  br label %next
next:
  %group = phi i64 [%first, %entry], [%group.next, %next]
  call void @group(ptr %buffers, ptr %scratch, i64 %group)
  %group.next = add i64 %group, 1
  %more = icmp ult i64 %group.next, %stop
  br i1 %more, label %next, label %done
done:
  ret void
}}
"""

_ALONE = """
define void @call(ptr %buffers) nounwind {{
  call void @run(ptr %buffers, i64 0, i64 0, i64 {groups})
  ret void
}}
"""

# The caller works too, and waits only for groups that are under way. So it cannot hang on a busy
# pool; a helper that starts late finds nothing to do, and the last to leave frees the job.
_THREADED = """
; The next group, how many are finished, helpers not yet gone, helpers that began, the buffers.
%Job = type {{i64, i64, i64, i64, ptr}}
declare ptr @hybridjax_calloc(i64, i64)
declare void @hybridjax_free(ptr)
declare i32 @hybridjax_yield()
@hybridjax_busy = external global i64
@hybridjax_limit = external global i64

define internal i1 @is.crowded(i64 %more) nounwind {{
  %busy = load atomic i64, ptr @hybridjax_busy monotonic, align 8
  %limit = load atomic i64, ptr @hybridjax_limit monotonic, align 8
  %wanted = add i64 %busy, %more
  %crowded = icmp sgt i64 %wanted, %limit
  ret i1 %crowded
}}

define internal void @work(ptr %job, i64 %thread) nounwind {{
entry:
  %finished.at = getelementptr %Job, ptr %job, i64 0, i32 1
  %buffers.at = getelementptr %Job, ptr %job, i64 0, i32 4
  %buffers = load ptr, ptr %buffers.at
  %is.helper = icmp ne i64 %thread, 0
  %0 = atomicrmw add ptr @hybridjax_busy, i64 1 monotonic
  br label %look
look:
  %crowded = call i1 @is.crowded(i64 0)
  %gives.way = and i1 %crowded, %is.helper
  br i1 %gives.way, label %done, label %claim
claim:
  %first = atomicrmw add ptr %job, i64 {grain} monotonic
  %exists = icmp ult i64 %first, {groups}
  br i1 %exists, label %run, label %done
run:
  %end = add i64 %first, {grain}
  %beyond = icmp ugt i64 %end, {groups}
  %stop = select i1 %beyond, i64 {groups}, i64 %end
  call void @run(ptr %buffers, i64 %thread, i64 %first, i64 %stop)
  %ran = sub i64 %stop, %first
  %1 = atomicrmw add ptr %finished.at, i64 %ran release
  br label %look
done:
  %2 = atomicrmw sub ptr @hybridjax_busy, i64 1 monotonic
  ret void
}}

define internal void @leave(ptr %job) nounwind {{
entry:
  %users.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %others = atomicrmw sub ptr %users.at, i64 1 acq_rel
  %is.last = icmp eq i64 %others, 0
  br i1 %is.last, label %free, label %done
free:
  call void @hybridjax_free(ptr %job)
  br label %done
done:
  ret void
}}

define internal void @help(ptr %job) nounwind {{
  %threads.at = getelementptr %Job, ptr %job, i64 0, i32 3
  %earlier = atomicrmw add ptr %threads.at, i64 1 monotonic
  %thread = add i64 %earlier, 1
  call void @work(ptr %job, i64 %thread)
  call void @leave(ptr %job)
  ret void
}}

; Hands @help to XLA's pool, and says whether there is one.
define internal i1 @recruit(ptr %frame, ptr %job) nounwind {{
entry:
  %arguments = alloca [5 x i64]
  %second = getelementptr i64, ptr %arguments, i64 1
  %third = getelementptr i64, ptr %arguments, i64 2
  %fourth = getelementptr i64, ptr %arguments, i64 3
  %fifth = getelementptr i64, ptr %arguments, i64 4
  %api.at = getelementptr i8, ptr %frame, i64 16
  %api = load ptr, ptr %api.at
  %context.at = getelementptr i8, ptr %frame, i64 24
  %context = load ptr, ptr %context.at
  store i64 40, ptr %arguments
  store ptr null, ptr %second
  store ptr %context, ptr %third
  store ptr @help, ptr %fourth
  store ptr %job, ptr %fifth
  %users.at = getelementptr %Job, ptr %job, i64 0, i32 2
  %0 = atomicrmw add ptr %users.at, i64 1 acq_rel
  %schedule.at = getelementptr i8, ptr %api, i64 136
  %schedule = load ptr, ptr %schedule.at
  %error = call ptr %schedule(ptr %arguments)
  %scheduled = icmp eq ptr %error, null
  br i1 %scheduled, label %done, label %refused
refused:
  call void @leave(ptr %job)
  store i64 24, ptr %arguments
  store ptr %error, ptr %third
  %destroy.at = getelementptr i8, ptr %api, i64 64
  %destroy = load ptr, ptr %destroy.at
  call void %destroy(ptr %arguments)
  br label %done
done:
  ret i1 %scheduled
}}

define void @call(ptr %buffers) nounwind {{
entry:
  %job = call ptr @hybridjax_calloc(i64 5, i64 8)
  %no.memory = icmp eq ptr %job, null
  br i1 %no.memory, label %alone, label %share
alone:
  call void @run(ptr %buffers, i64 0, i64 0, i64 {groups})
  ret void
share:
  %buffers.at = getelementptr %Job, ptr %job, i64 0, i32 4
  store ptr %buffers, ptr %buffers.at
  %finished.at = getelementptr %Job, ptr %job, i64 0, i32 1
  %frame.at = getelementptr ptr, ptr %buffers, i64 {count}
  %frame = load ptr, ptr %frame.at
  %crowded = call i1 @is.crowded(i64 2)
  br i1 %crowded, label %work, label %recruit
recruit:
  %helpers = phi i64 [1, %share], [%helpers.next, %recruit]
  %has.pool = call i1 @recruit(ptr %frame, ptr %job)
  %helpers.next = add i64 %helpers, 1
  %limit = load atomic i64, ptr @hybridjax_limit monotonic, align 8
  %allowed = icmp slt i64 %helpers.next, %limit
  %has.memory = icmp sle i64 %helpers.next, {helpers}
  %room = and i1 %allowed, %has.memory
  %again = and i1 %room, %has.pool
  br i1 %again, label %recruit, label %work
work:
  call void @work(ptr %job, i64 0)
  br label %check
check:
  %finished = load atomic i64, ptr %finished.at acquire, align 8
  %all = icmp uge i64 %finished, {groups}
  br i1 %all, label %done, label %wait
wait:
  %0 = call i32 @hybridjax_yield()
  br label %check
done:
  call void @leave(ptr %job)
  ret void
}}
"""
