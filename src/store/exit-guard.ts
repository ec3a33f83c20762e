// Node's exit waits for LMDB's writer thread. That thread may be waiting for a callback that no longer runs,
// with the file locked against every other process. So a process that ends in a write is ended outright.
// Nobody was told that the write is done, so nothing is lost.

let writesUnderWay = 0

function endIfWriting(): void {
  if (writesUnderWay === 0) return
  process.kill(process.pid, 'SIGKILL')
  // A container's first process is deaf to that signal.
  process.abort()
}

/** Node prints a crash only after the exit listeners. */
function reportIfWriting(error: Error): void {
  if (writesUnderWay > 0) console.error(error)
}

/** Goes behind the exit listeners that exist by now, such as the one that flushes the log. */
export function guardExit(): void {
  process.off('exit', endIfWriting).on('exit', endIfWriting)
  process.off('uncaughtExceptionMonitor', reportIfWriting).on('uncaughtExceptionMonitor', reportIfWriting)
}

export function asWrite<T>(write: Promise<T>): Promise<T> {
  writesUnderWay++
  return write.finally(() => writesUnderWay--)
}
